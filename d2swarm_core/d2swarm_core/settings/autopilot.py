"""Settings under `body` and `autopilot`."""

from pydantic import Field, ValidationInfo, field_validator

from d2swarm_core.settings.section import Section

_ZERO = (0.0, 0.0, 0.0)


class BodySettings(Section):
    """The airframe: x forward, y left, z up. It is `base_link`, and what the autopilot is told of."""

    imu_xyz_m: tuple[float, float, float] = _ZERO
    """The IMU's position in the airframe."""

    imu_rpy_deg: tuple[float, float, float] = _ZERO
    """The IMU's orientation in the airframe: roll, pitch and yaw about the fixed axes, as in URDF."""

    frame: str = ""
    """The airframe's name in TF, from which the IMU's pose is then read. Empty: use the two settings above."""

    @field_validator("frame")
    @classmethod
    def _exclude_numbers(cls, frame: str, info: ValidationInfo) -> str:
        if frame and any(value != _ZERO for value in info.data.values()):
            raise ValueError("it takes the place of body.imu_xyz_m and body.imu_rpy_deg, so give either it or them")
        return frame


class AutopilotSettings(Section):
    """Odometry for the autopilot. Nothing is sent unless an address or a topic is given."""

    mavlink: str = ""
    """Where MAVLink ODOMETRY goes: udpout:HOST:PORT, udpin:HOST:PORT, tcp:HOST:PORT, or /dev/PORT,BAUD."""

    system_id: int | None = Field(default=None, ge=1, le=255)
    """The vehicle's MAVLink system id. null: the drone's id."""

    px4_topic: str = ""
    """Where px4_msgs/VehicleOdometry goes. PX4's DDS bridge takes /fmu/in/vehicle_visual_odometry."""

    mavros_topic: str = ""
    """Where nav_msgs/Odometry goes, in MAVROS's frames. It takes /mavros/odometry/out."""

    rate_hz: float = Field(default=40.0, ge=5, le=100)
    """Messages a second. PX4 asks for 30 to 50."""

    @property
    def is_on(self) -> bool:
        return bool(self.mavlink or self.px4_topic or self.mavros_topic)

"""What sliding windows tell each other: the landmarks that they track, and ADMM rounds."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape
from d2swarm_core.topics import Channel, Priority

MAX_TRACKED = 400


@dataclass(frozen=True, eq=False)
class Consensus:
    """The sender's dual variables for all poses that the two drones share, so a lost message needs no repeat.

    They are given in the pair's link frame, which begins as the odom frame of the lower id.
    """

    sender: int
    receiver: int
    session: int
    receiver_session: int
    round: int
    oldest_keyframe: int  # of the sender's window
    T_odom_link: Pose
    owners: Annotated[Array, Shape("shared")]  # the drone whose pose each is
    keyframes: Annotated[Array, Shape("shared")]
    T_link_imu: Annotated[Array, PoseRows("shared")]  # the estimate plus its scaled dual variable


@dataclass(frozen=True, eq=False)
class TrackedLandmarks:
    """The landmarks that a keyframe's tracks lie on. They are quantised, as TrackedLandmarks.msg says."""

    sender: int
    session: int
    keyframe: int
    T_odom_imu: Pose
    T_imu_camera: Pose  # of the first camera, from which all landmarks are given
    pixel_rad: float
    drift_m2: float  # the variance that its position has gathered in this session, on each axis
    has_stereo: bool  # whether its depths have a scale of their own
    track_ids: Annotated[Array, Shape("landmarks")]
    bearings: Annotated[Array, Shape("landmarks", 3)]
    inverse_depths: Annotated[Array, Shape("landmarks")]
    depth_sigmas: Annotated[Array, Shape("landmarks")]

    def __post_init__(self) -> None:
        if len(self.track_ids) > MAX_TRACKED:
            raise ValueError(f"it has {len(self.track_ids)} landmarks, and the limit is {MAX_TRACKED}")


TRACKED_LANDMARKS = Channel("landmarks", TrackedLandmarks, Priority.CONSENSUS)
CONSENSUS = Channel("consensus", Consensus, Priority.CONSENSUS)

"""What the autopilot receives, read by pymavlink on loopback. The true frames are worked out with SciPy."""

import contextlib
import os
import select
import socket
import time
from dataclasses import replace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common
from scipy.spatial.transform import Rotation

from d2swarm_core.errors import InputError
from d2swarm_core.messages.health import Health, HealthState
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.settings.autopilot import AutopilotSettings, BodySettings
from d2swarm_core.settings.loading import load_settings
from d2swarm_ros import body, plan, standard
from d2swarm_ros.autopilot.estimates import EstimateStream
from d2swarm_ros.autopilot.mavlink import MavlinkLink
from d2swarm_ros.imu_rate import Predictor
from d2swarm_sim.camera_drone import camera_drones
from support import numeric_jacobian

S = 10**9
MOUNT = BodySettings(imu_xyz_m=(0.2, -0.1, 0.05), imu_rpy_deg=(10, -80, 170))
FRD = np.diag([1.0, -1, -1, 1])
GOOD, DEGRADED, LOST = HealthState
COVARIANCE = np.diag([1e-4, 2e-4, 3e-4, 0.01, 0.02, 0.03])


@pytest.fixture(scope="module")
def flight():
    return camera_drones(1, 8)[0].flight


@pytest.fixture(scope="module")
def stamps():
    return camera_drones(1, 8)[0].imu.samples.t_ns[600:1400]


def state_at(flight, t_ns, session=1):
    zero, t = np.zeros(3), np.array([t_ns])
    motion = flight.velocities(t)[0], flight.exact_imu(t).gyro[0], zero
    return Odometry(t_ns, session, flight.pose(t_ns), *motion, zero, zero, COVARIANCE, 1e-3 * np.eye(3))


def airframe(T_odom_imu):
    T_body_imu = np.eye(4)
    T_body_imu[:3] = np.c_[Rotation.from_euler("xyz", MOUNT.imu_rpy_deg, degrees=True).as_matrix(), MOUNT.imu_xyz_m]
    return T_odom_imu @ np.linalg.inv(T_body_imu)


def twist(pose_at, t_ns):
    """Linear and angular, on the body's axes."""
    before, now, after = (pose_at(t_ns + step) for step in (-(10**6), 0, 10**6))
    turn = Rotation.from_matrix(before[:3, :3].T @ after[:3, :3]).as_rotvec()
    return np.r_[(after - before)[:3, 3] @ now[:3, :3], turn] / 2e-3


def fly(flight, stamps, script=lambda seconds, state: (GOOD, state)):
    """A state comes at 20 Hz and 30 ms late. The script gives its health, and may change it or hold it back."""
    stream, exact, estimates = EstimateStream(body.mounting(MOUNT), 40), flight.exact_imu(stamps), []
    for k, sample in enumerate(zip(stamps.tolist(), np.hstack([exact.gyro, exact.accel]).tolist(), strict=True)):
        if k % 10 == 6:
            health, state = script((k - 6) / 200, state_at(flight, int(stamps[k - 6])))
            if state:
                stream.on_health(Health(state.t_ns, health))
                stream.on_odometry(state)
        estimates += filter(None, [stream.add(sample)])
    return estimates


class Autopilot:
    """The other end of a link: a UDP socket, or a terminal that stands for a serial port."""

    def __init__(self, kind, stack):
        self.codec, self.messages = common.MAVLink(self, 1, 1), []
        if kind == "udp":
            self.port = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self.port.bind(("127.0.0.1", 0))
            self.address = f"udpout:127.0.0.1:{self.port.getsockname()[1]}"
        else:
            self.port, other_end = (stack.enter_context(os.fdopen(fd, "r+b", 0)) for fd in os.openpty())
            self.address = f"{os.ttyname(other_end.fileno())},115200"

    def write(self, data):
        os.write(self.port.fileno(), data)

    def next(self, kind):
        while not any(it.get_type() == kind for it in self.messages):
            assert select.select([self.port], [], [], 20)[0], f"no {kind}"
            if isinstance(self.port, socket.socket):
                self.port.connect(self.port.recvfrom(1, socket.MSG_PEEK)[1])
            self.messages += self.codec.parse_buffer(os.read(self.port.fileno(), 4096)) or []
        return self.messages.pop([it.get_type() for it in self.messages].index(kind))


@pytest.mark.parametrize("kind", ["udp", "serial"])
def test_mavlink_carries_the_airframes_motion_in_frd_and_answers_timesync(flight, stamps, kind):
    with contextlib.ExitStack() as stack:
        autopilot = Autopilot(kind, stack)
        link = MavlinkLink(AutopilotSettings(mavlink=autopilot.address), 7, lambda: 123 * S)
        stack.callback(link.close)
        link.start()
        heartbeat = autopilot.next("HEARTBEAT")
        assert (heartbeat.get_srcSystem(), heartbeat.autopilot) == (7, common.MAV_AUTOPILOT_INVALID)
        assert autopilot.next("TIMESYNC").tc1 == 0 and "No autopilot's heartbeat" in link.problem()
        autopilot.codec.heartbeat_send(common.MAV_TYPE_QUADROTOR, common.MAV_AUTOPILOT_PX4, 0, 0, 0)
        autopilot.codec.timesync_send(0, 55)
        while not (answer := autopilot.next("TIMESYNC")).tc1:
            time.sleep(0.01)
        assert (answer.tc1, answer.ts1) == (123 * S, 55)

        def true_pose(t_ns):
            return FRD @ airframe(flight.pose(t_ns)) @ FRD

        estimates = fly(flight, stamps)
        assert set(np.diff([it.motion.t_ns for it in estimates])) == {S // 40}
        for estimate in estimates[::8]:
            link.send(estimate, t_ns := estimate.motion.t_ns)
            got, T = autopilot.next("ODOMETRY"), true_pose(t_ns)
            assert (got.time_usec, got.frame_id, got.child_frame_id) == (t_ns // 1000, 20, 12)
            assert (got.quality, got.reset_counter, got.estimator_type) == (100, 0, common.MAV_ESTIMATOR_TYPE_VIO)
            np.testing.assert_allclose([got.x, got.y, got.z], T[:3, 3], atol=1e-3)
            np.testing.assert_allclose(Rotation.from_quat(np.roll(got.q, -1)).as_matrix(), T[:3, :3], atol=1e-3)
            speeds = [got.vx, got.vy, got.vz, got.rollspeed, got.pitchspeed, got.yawspeed]
            np.testing.assert_allclose(speeds, twist(true_pose, t_ns), atol=3e-3)
            diagonal = np.array(got.pose_covariance)[[0, 6, 11, 15, 18, 20]]  # where both autopilots read it
            np.testing.assert_allclose(
                [*diagonal[:3], diagonal[3:5].sum(), diagonal[5]], [0.01, 0.02, 0.03, 3e-4, 3e-4], rtol=0.01
            )
        assert {it.get_type() for it in autopilot.messages} <= {"HEARTBEAT", "TIMESYNC"}


def test_odometry_at_the_imus_rate_is_the_airframes_too(flight, stamps):
    predictor, exact = Predictor("odom", "base_link", body.mounting(MOUNT)), flight.exact_imu(stamps[:20])
    predictor.start_from(state_at(flight, int(stamps[0])))
    data = predictor.add(list(zip(stamps[:20].tolist(), np.hstack([exact.gyro, exact.accel]).tolist(), strict=True)))
    message, T = standard.read(data, "nav_msgs/msg/Odometry"), airframe(flight.pose(int(stamps[19])))
    p, q, speeds = message.pose.pose.position, message.pose.pose.orientation, message.twist.twist
    np.testing.assert_allclose([p.x, p.y, p.z], T[:3, 3], atol=1e-3)
    np.testing.assert_allclose(Rotation.from_quat([q.x, q.y, q.z, q.w]).as_matrix(), T[:3, :3], atol=1e-3)
    speeds = [getattr(vector, axis) for vector in (speeds.linear, speeds.angular) for axis in "xyz"]
    np.testing.assert_allclose(speeds, twist(lambda t: airframe(flight.pose(t)), int(stamps[19])), atol=3e-3)


def test_the_lever_arm_turns_an_uncertain_attitude_into_an_uncertain_position(flight, stamps):
    state = state_at(flight, int(stamps[0]))

    def moved(delta):
        T = state.T_odom_imu.copy()
        T[:3] = np.c_[Rotation.from_rotvec(delta[:3]).as_matrix() @ T[:3, :3], T[:3, 3] + delta[3:]]
        return np.r_[delta[:3], airframe(T)[:3, 3]]

    J = numeric_jacobian(moved, 6)
    np.testing.assert_allclose(
        body.body_motion(state, body.mounting(MOUNT)).covariance, J @ COVARIANCE @ J.T, atol=1e-9
    )


def shifted(state, **changes):
    return replace(state, T_odom_imu=state.T_odom_imu + np.outer([5, 0, 0, 0], [0, 0, 0, 1]), **changes)


@pytest.mark.parametrize(
    "during",
    [
        lambda state: (LOST, shifted(shifted(state))),
        lambda state: (GOOD, replace(state, velocity=np.full(3, np.nan))),
        lambda state: (GOOD, None),
    ],
    ids=["lost", "not finite", "stopped"],
)
def test_a_loss_lowers_the_quality_then_ends_the_stream_and_a_restart_is_a_reset(flight, stamps, during):
    estimates = fly(
        flight,
        stamps,
        lambda t, state: (GOOD, state) if t < 1 else during(state) if t < 3 else (GOOD, shifted(state, session=2)),
    )
    t, quality, resets = np.array(
        [((it.motion.t_ns - stamps[0]) / S, it.quality, it.reset_counter) for it in estimates]
    ).T
    assert 1 <= t[quality < 100].min() < 1.5 and quality[t < 3][-1] == -1 and not ((t > 2) & (t < 3)).any()
    assert (resets == (t > 3)).all() and (quality[t > 3] == 100).all() and (t > 3).sum() > 30
    for estimate in np.array(estimates)[t < 3]:
        np.testing.assert_allclose(estimate.motion.T_odom_body, airframe(flight.pose(estimate.motion.t_ns)), atol=0.01)


def test_degraded_odometry_is_sent_with_a_low_quality_and_a_jump_is_a_reset(flight, stamps):
    estimates = fly(
        flight, stamps, lambda t, state: (GOOD, state) if t < 1 else (DEGRADED, shifted(state) if t > 2 else state)
    )
    steps = np.linalg.norm(np.diff([it.motion.T_odom_body[:3, 3] for it in estimates], axis=0), axis=1)
    assert list(dict.fromkeys((it.quality, it.reset_counter) for it in estimates)) == [(100, 0), (30, 0), (30, 1)]
    assert ((steps > 1) == np.diff([it.reset_counter for it in estimates])).all()


@pytest.mark.parametrize(("roll_deg", "speed", "named"), [(20, 0, ""), (180, 0, "-z"), (90, 0, "-y"), (90, 1, "")])
def test_an_airframe_at_rest_far_from_level_is_named_once(roll_deg, speed, named):
    check, T_imu_body, zero = body.LevelCheck(), body.mounting(BodySettings(imu_rpy_deg=(roll_deg, 0, 0))), np.zeros(3)
    states = (Odometry(k * S // 10, 1, np.eye(4), zero + speed, *4 * [zero], COVARIANCE, np.eye(3)) for k in range(30))
    warnings = [text for state in states if (text := check.warning(body.body_motion(state, T_imu_body)))]
    assert len(warnings) == bool(named) and all(f"nearest to up is {named}" in text for text in warnings)


@pytest.mark.parametrize(
    "address", ["udpout:127.0.0.1", "udpout:127.0.0.1:99999", "{folder}/ttyUSB0,57600", "{folder}/log"]
)
def test_a_bad_address_is_refused(address, tmp_path):
    (tmp_path / "log").touch()
    with pytest.raises(InputError, match=r"autopilot\.mavlink cannot be"):
        MavlinkLink(AutopilotSettings(mavlink=address.format(folder=tmp_path)), 1, time.time_ns)


def test_settings_that_would_mislead_an_autopilot_are_refused(tmp_path):
    with pytest.raises(InputError, match="either it or them"):
        load_settings(None, ["body.frame=base_link", "body.imu_rpy_deg=[0,0,90]"])
    with pytest.raises(InputError, match="one autopilot"):
        plan.plan_flight([1, 2], load_settings(None, ["autopilot.px4_topic=/fmu/in/a"]), tmp_path, None, False, None)

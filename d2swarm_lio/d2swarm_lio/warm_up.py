"""Calls every kernel once, with the types that it gets in flight."""

import numpy as np

from d2swarm_core.messages.sensors import ImuSamples, Scan
from d2swarm_core.rig import GRAVITY, Rig
from d2swarm_core.settings.lio import LioSettings
from d2swarm_estimation import imu, teammates
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.state import SIZE, State
from d2swarm_lio.odometry.sweep import select
from d2swarm_lio.swarm.extrinsics import point_jacobian
from d2swarm_lio.swarm.observer import Observer


def warm_up() -> None:
    imu.warm_up()
    teammates.warm_up()
    samples = imu.ImuBuffer(4)
    samples.add(ImuSamples(np.zeros(1, np.int64), np.zeros((1, 3)), np.array([[0.0, 0.0, GRAVITY]])))
    own = LidarFilter(
        State(0, np.eye(3), np.zeros(SIZE), 1e-6 * np.eye(SIZE)), Rig(T_imu_lidar=np.eye(4)), samples, is_trial=True
    )
    observer = Observer(1, own)
    for t_ns in 1, 2:
        sweep = select(Scan(t_ns, np.eye(3), np.zeros(3), np.full(3, 255)), LioSettings())
        clusters = own.register(sweep)
        observer.observe(clusters, np.zeros(3))
        own.extend_map(np.zeros((1, 3)))
    observer.teammate_poses()
    point_jacobian(np.zeros(3))
    own.state.at(0, samples)
    own.map.forget_before(np.inf)

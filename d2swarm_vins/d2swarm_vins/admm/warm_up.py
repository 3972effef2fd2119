"""Calls every kernel of the estimator once, on a made-up window, so that none is compiled in flight."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import GRAVITY, Rig
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation import imu, teammates
from d2swarm_estimation.inertial import InertialModel
from d2swarm_vins.admm import common_tracks
from d2swarm_vins.admm.link import Link
from d2swarm_vins.admm.swarm import Swarm
from d2swarm_vins.window.odometer import Odometer


def compile_kernels(rig: Rig) -> None:
    imu.warm_up()
    teammates.warm_up()
    common_tracks.warm_up()
    settings, inertial = VinsSettings(window=4, max_landmarks=20), InertialModel(rig.imu, VinsSettings())
    t_ns = np.arange(0, NS_PER_S, NS_PER_S // 100)
    inertial.samples.add(ImuSamples(t_ns, np.zeros((100, 3)), np.tile([0.0, 0.0, GRAVITY], (100, 1))))
    bearings = normalised(np.random.default_rng(0).uniform([-1, -1, 1], [1, 1, 2], (30, 3)))
    first, *later = (Tracks(int(t), True, np.arange(30), np.zeros(30, np.uint8), bearings) for t in t_ns[10::20])
    odometer = Odometer(first, inertial, rig, settings, np.eye(4))
    for tracks in later:
        odometer.add_frame(tracks)
    swarm = Swarm(1, 0, odometer, settings)
    swarm.links[2] = link = Link(swarm.window, np.eye(4), 0, 0)
    link.share(1, later[-1].t_ns, later[-1].t_ns)
    swarm.solve()
    swarm.window.find_outliers()
    link.reflections()

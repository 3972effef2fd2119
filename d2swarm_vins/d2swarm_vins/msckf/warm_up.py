"""Calls every kernel of the filters once, on a made-up flight, so that none is compiled in the air."""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.messages.sensors import ImuSamples
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import GRAVITY, Rig
from d2swarm_core.settings.vins import VinsSettings
from d2swarm_estimation import imu, teammates
from d2swarm_estimation.inertial import InertialModel
from d2swarm_vins.msckf import tracks
from d2swarm_vins.msckf.filter import Msckf
from d2swarm_vins.window.odometer import Odometer


def compile_kernels(rig: Rig) -> None:
    imu.warm_up()
    teammates.warm_up()
    inertial, t_ns = InertialModel(rig.imu, VinsSettings()), np.arange(0, NS_PER_S, NS_PER_S // 100)
    inertial.samples.add(ImuSamples(t_ns, np.zeros((100, 3)), np.tile([0.0, 0.0, GRAVITY], (100, 1))))
    bearings = normalised(np.random.default_rng(0).uniform([-1, -1, 1], [1, 1, 2], (30, 3)))
    first, second, third = (Tracks(int(t), True, np.arange(30), np.zeros(30, np.uint8), bearings) for t in t_ns[10::30])
    odometer = Odometer(first, inertial, rig, VinsSettings(), np.eye(4))
    odometer.add_keyframe(second, odometer.locate(second))
    msckf = Msckf(odometer, inertial, clones=4, slam_features=1)
    msckf.slam.ids[0] = 0
    msckf.add_keyframe(third)
    nothing = np.zeros(len(msckf.window.landmarks), bool)
    tracks.constrain(msckf.window, msckf.window.views(), nothing, msckf.first_positions).points(np.zeros(0, int))

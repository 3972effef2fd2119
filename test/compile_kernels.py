"""Fills the kernels' cache on all cores, before the tests start."""

import os
from dataclasses import replace

import numpy as np

from d2swarm_core.drone import COMM, DENSE, ESTIMATORS, PACKETS
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import stereo_rig
from d2swarm_tools.replay.warming import warm_up

if __name__ == "__main__":
    rig, settings = replace(stereo_rig(), T_imu_lidar=np.eye(4)), Settings(comm={"mode": "mkcs_vip"})
    parts = dict.fromkeys([*(part for parts in ESTIMATORS.values() for part in parts), PACKETS, DENSE, COMM])
    warm_up([part.build(1, rig, settings) for part in parts], os.cpu_count())

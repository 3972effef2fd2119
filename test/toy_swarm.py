"""Drones with a made-up estimator and the real comm, which exercise replay and the run folder in no time."""

import dataclasses

import numpy as np

from d2swarm_comm.comm import Comm
from d2swarm_core import lie
from d2swarm_core.component import Component
from d2swarm_core.messages.artifacts import ARTIFACTS, METRICS, Artifact, Metric
from d2swarm_core.messages.graph import LOOP_EDGES, LoopEdge
from d2swarm_core.messages.health import HEALTH, Health
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.teammates import DRONE_STATES, MAP_FRAME, TEAMMATE_POSES, DroneState, MapFrame, TeammatePoses
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.flights import START_NS
from d2swarm_tools.replay import Drone

_ZERO, _NO_IDS = np.zeros(3), np.empty(0, np.int64)
_T_MAP_WORLD = lie.pose(lie.yaw_rotation(0.7), np.array([3.0, -1.0, 0.5]))


class ToyEstimator(Component):
    """Knows its flight but for a drift, and puts teammates where they last said they were."""

    def __init__(self, simulated):
        super().__init__(simulated.id, simulated.rig, Settings())
        self.flight, self.heard, self.frames, self.ticks = simulated.flight, {}, 0, []
        self.subscribe(TRACKS, self.on_frame)
        self.subscribe(DRONE_STATES.incoming, lambda state: self.heard.update({state.sender: state.T_odom_imu}))

    def on_frame(self, tracks):
        t_ns, me, self.frames = tracks.t_ns, self.drone_id, self.frames + 1
        T = _T_MAP_WORLD @ self.flight.pose(t_ns)
        T[:3, 3] += 0.02 * np.sin(self.frames / 50 * np.array([1.0, 2.0, me]))
        if self.frames == 1:
            self.publish(HEALTH, Health(t_ns, 0))
        self.publish(ODOMETRY, Odometry(t_ns, 1, T, *[_ZERO] * 5, np.eye(6), np.eye(3)))
        self.publish(DRONE_STATES.outgoing, DroneState(me, 1, t_ns, T, *[_ZERO] * 3, 0.0, 0, np.eye(4), 0.0))
        if self.heard:
            poses = lie.inverse(T) @ np.array(list(self.heard.values()))
            covariances = np.array([np.diag([1, 1, 1, 1e-4, 4e-4, 4e-4])] * len(poses))
            self.publish(TEAMMATE_POSES, TeammatePoses(t_ns, np.array(list(self.heard)), poses, covariances))
        if tracks.is_keyframe:
            self.publish(KEYFRAMES, Keyframe(t_ns, 1, T, np.eye(6), _NO_IDS, np.empty((0, 4, 4)), _NO_IDS, None))
            self.publish(METRICS, Metric(t_ns, "Disagreement (m)", np.exp(-self.frames / 30)))
            for teammate in self.heard:
                self.publish(LOOP_EDGES, LoopEdge(me, t_ns, teammate, t_ns, np.eye(4), np.eye(6)))
        if self.frames == 10:
            self.publish(MAP_FRAME, MapFrame(1, 1, np.eye(4), 0.0))
            self.report("merge", "Joined the map of uav1.")

    def on_tick(self):
        self.ticks.append(self.now_ns)

    def on_finish(self):
        self.publish(ARTIFACTS, Artifact("frames.txt", str(self.frames).encode()))


def toy_drones(count, seconds, estimator=ToyEstimator):
    """Drone i's recording has a clock that is i - 1 minutes ahead of replay time."""

    def drone(simulated):
        ahead_ns = (simulated.id - 1) * 60 * 10**9
        stamps = (simulated.frame_stamps + ahead_ns).tolist()
        frames = [Tracks(t_ns, k % 4 == 0, _NO_IDS, _NO_IDS, np.empty((0, 3))) for k, t_ns in enumerate(stamps)]

        def build():
            return {"toy": estimator(simulated), "comm": Comm(simulated.id, simulated.rig, Settings())}

        return Drone(simulated.id, build, frames, START_NS, -ahead_ns)

    return [drone(simulated) for simulated in camera_drones(count, seconds)]


def changed(drones, drone_id, **fields):
    return [dataclasses.replace(drone, **fields) if drone.id == drone_id else drone for drone in drones]


def contents(folder, pattern="*.tum"):
    return {str(file.relative_to(folder)): file.read_bytes() for file in folder.rglob(pattern) if file.is_file()}

"""Filters in a simulated swarm, whose messages cross the codec."""

from collections import defaultdict

import numpy as np

from d2swarm_core import codec, lie
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.settings import Settings
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.cooperation import SwarmFlight, errors
from d2swarm_sim.tracks import room_landmarks


def swarm_flight(drones, seconds):
    return SwarmFlight(camera_drones(drones, seconds), room_landmarks(), features=60)


def watched(kind, flight, change=lambda receiver, message: [message]):
    """One estimator for each drone. `change` gives the messages that arrive in place of one."""

    class Watched(kind):
        def __init__(self, drone):
            super().__init__(drone.id, drone.rig, Settings())
            self.drone, self.published = drone, defaultdict(list)

        def receive(self, topic, message, now_ns):
            outputs = []
            if topic.name.startswith("radio/"):
                message = codec.decode(codec.encode(message), type(message))
            for arrived in change(self, message):
                outputs += super().receive(topic, arrived, now_ns)
            for out_topic, output in outputs:
                self.published[out_topic].append(output)
            return outputs

        def said(self, words):
            return [event for event in self.published[EVENTS] if words in event.text]

    return [Watched(drone) for drone in flight.drones]


def position_errors(estimator, odometry):
    return np.sqrt(errors(estimator.drone, odometry, *estimator.msckf.origin)[:, 1])


def last_relative_error(estimator, teammate):
    poses = estimator.published[TEAMMATE_POSES][-1]
    truth = lie.inverse(estimator.drone.flight.pose(poses.t_ns)) @ teammate.drone.flight.pose(poses.t_ns)
    return np.linalg.norm(poses.T_imu_teammate[list(poses.ids).index(teammate.drone_id), :3, 3] - truth[:3, 3])

"""Sliding windows that fly side by side on simulated tracks, with a stand-in for the place recogniser."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import normalised
from d2swarm_core.messages.matches import TEAMMATE_MATCHES, TeammateMatch
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY
from d2swarm_core.messages.sensors import IMU
from d2swarm_core.messages.status import EVENTS
from d2swarm_core.messages.teammates import TEAMMATE_POSES
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.settings import Settings
from d2swarm_core.topics import CHANNELS
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_sim.tracks import SimulatedTracker, room_landmarks
from d2swarm_vins.admm.estimator import SwarmVins

MATCH_SIGMA = 2e-3


class Pilot:
    """One estimator, its input, and all that it has published."""

    def __init__(self, drone, settings=None, rig=None, **tracker_options):
        self.drone, self.tracker = drone, SimulatedTracker(drone, room_landmarks(drone.seed), **tracker_options)
        self.vins = SwarmVins(drone.id, rig or drone.rig, settings or Settings())
        self.published, self._messages, self.t_ns = defaultdict(list), self.tracker.messages(), 0

    def give(self, topic, message):
        outputs = self.vins.receive(topic, message, self.t_ns)
        for out_topic, output in outputs:
            self.published[out_topic].append(output)
        return outputs

    def step(self, change=lambda tracks: tracks):
        samples, tracks = next(self._messages), next(self._messages)
        self.t_ns = tracks.t_ns
        return self.give(IMU, samples) + self.give(TRACKS, change(tracks))

    def fly(self, change=lambda tracks: tracks):
        for _ in self.drone.frame_stamps:
            self.step(change)
        return self

    @property
    def positions(self):
        return np.array([state.T_odom_imu[:3, 3] for state in self.published[ODOMETRY]])

    def ate(self):
        truth = self.drone.flight.poses(np.array([state.t_ns for state in self.published[ODOMETRY]]))[:, :3, 3]
        a, b = self.positions - self.positions.mean(0), truth - truth.mean(0)
        return np.sqrt(np.mean(np.sum((Rotation.align_vectors(b, a)[0].apply(a) - b) ** 2, axis=1)))

    def events(self, kind):
        return [event.text for event in self.published[EVENTS] if event.kind == kind]

    def relative_errors(self, other):
        errors = []
        for poses in self.published[TEAMMATE_POSES]:
            truth = lie.inverse(self.drone.flight.pose(poses.t_ns)) @ other.drone.flight.pose(poses.t_ns)
            errors.extend(
                np.linalg.norm(poses.T_imu_teammate[poses.ids == other.drone.id, :3, 3] - truth[:3, 3], axis=1)
            )
        return np.array(errors)


def match_newest(own, other, rng, mistake=None):
    """The own landmarks as the other's newest keyframe saw them; with a mistake, as if it had stood elsewhere."""
    mine, theirs = own.published[KEYFRAMES][-1], other.published[KEYFRAMES][-1]
    T_world_own, T_world_other = own.drone.flight.pose(mine.id), other.drone.flight.pose(theirs.id)
    T_world_other = T_world_other if mistake is None else T_world_other @ lie.se3_exp(mistake)
    T_imu_camera, tracks = own.drone.rig.cameras[0].T_imu_camera, mine.track_ids[:40]
    points = own.tracker.landmarks[own.tracker.landmark_indices(tracks)]
    own_rays, other_rays = (lie.transform(lie.inverse(T @ T_imu_camera), points) for T in (T_world_own, T_world_other))
    sigmas, cameras = np.repeat([4e-3, 2e-2], 3), np.zeros(len(tracks), np.uint8)
    return TeammateMatch(
        keyframe=mine.id,
        teammate=other.drone.id,
        teammate_session=theirs.session,
        teammate_keyframe=theirs.id,
        T_imu_teammate=lie.inverse(T_world_own) @ T_world_other @ lie.se3_exp(sigmas * rng.normal(size=6)),
        covariance=np.diag(sigmas**2),
        T_teammate_camera=T_imu_camera[None],
        teammate_sigma_rad=MATCH_SIGMA,
        track_ids=np.where(np.arange(len(tracks)) % 2, tracks, -1),
        cameras=cameras,
        bearings=normalised(own_rays),
        inverse_depths=1 / np.linalg.norm(own_rays, axis=1),
        inverse_depth_sigmas=np.full(len(tracks), 0.01),
        teammate_cameras=cameras,
        teammate_bearings=normalised(normalised(other_rays) + MATCH_SIGMA * rng.normal(size=points.shape)),
        T_odom_teammate_keyframe=theirs.T_odom_imu,
    )


def fly_pair(
    seconds,
    settings=None,
    loss=lambda frame: 0.0,
    mistake=lambda frame: None,
    copies=lambda message: [message],
    matched=lambda frame: frame % 8 == 0,
):
    """Two drones that take turns to match, every 0.4 s. A message arrives before the next frame, or is lost."""
    pilots, rng = [Pilot(drone, settings) for drone in camera_drones(2, seconds)], np.random.default_rng(0)
    incoming = {channel.outgoing: channel.incoming for channel in CHANNELS.values()}
    for frame in range(len(pilots[0].drone.frame_stamps)):
        for outputs, hearer in [(pilots[0].step(), pilots[1]), (pilots[1].step(), pilots[0])]:
            for topic, message in outputs:
                if topic in incoming and rng.random() >= loss(frame):
                    for each in copies(message):
                        hearer.give(incoming[topic], each)
        own, other = pilots[:: 1 if frame % 16 else -1]
        if matched(frame) and loss(frame) < 1 and all(pilot.published[KEYFRAMES] for pilot in pilots):
            own.give(TEAMMATE_MATCHES, match_newest(own, other, rng, mistake(frame)))
    return pilots


def blinded(start_ns, end_ns):
    """Tracks as from images that are black for a while: none then, and new ids afterwards."""

    def change(tracks):
        seen = np.full(len(tracks.ids), not start_ns <= tracks.t_ns < end_ns)
        ids = tracks.ids[seen] + (1_000_000 if tracks.t_ns >= end_ns else 0)
        return replace(tracks, ids=ids, cameras=tracks.cameras[seen], bearings=tracks.bearings[seen])

    return change

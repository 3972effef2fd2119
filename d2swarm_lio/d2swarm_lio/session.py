"""One life of an odom frame: Swarm-LIO2's step at each scan, and the step at each frame of a drone with cameras."""

import math

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe
from d2swarm_core.messages.teammates import TeammatePoses
from d2swarm_core.messages.tracks import Tracks
from d2swarm_estimation.easing import Easing
from d2swarm_estimation.health import HealthMonitor
from d2swarm_estimation.teammates import TeammateTracker
from d2swarm_lio.odometry.clusters import NO_CLUSTERS, Clusters
from d2swarm_lio.odometry.diagnosis import Diagnosis
from d2swarm_lio.odometry.filter import LidarFilter
from d2swarm_lio.odometry.outputs import Keyframes, odometry_of, rates
from d2swarm_lio.odometry.sweep import Sweep
from d2swarm_lio.swarm.frames import FrameSharing
from d2swarm_lio.swarm.link import Link
from d2swarm_lio.swarm.observer import Observer
from d2swarm_lio.vision.update import CameraUpdate

_EASING_SPEED = 0.5  # m/s
_ALIGN_PERIOD_NS = NS_PER_S // 2
_FASTEST, _LARGEST_OFFSET_S = 100.0, 0.5  # m/s; an estimate beyond them has diverged


class Session:
    def __init__(
        self,
        host: Component,
        own: LidarFilter,
        cameras: CameraUpdate | None,
        health: HealthMonitor,
        tracker: TeammateTracker,
    ) -> None:
        self.id, self.own, self.cameras = own.state.t_ns, own, cameras
        self.diagnosis, self.keyframes = Diagnosis(own), Keyframes(self.id, own)
        self.observer = Observer(host.drone_id, own)
        self.frames = FrameSharing(host.drone_id, self.id, self.observer)
        self.link = Link(host, self.id, own, self.observer, self.frames)
        self.T_published = own.state.T_odom_imu
        self._host, self._health, self._tracker = host, health, tracker
        self._team, self._easing = self.observer.team, Easing(self.id, _EASING_SPEED)
        self._published_ns = self._aligned_ns = self.id

    def step(self, sweep: Sweep) -> None:
        own, was_degenerate = self.own, self.own.degenerate
        clusters = own.register(sweep)
        self.diagnosis.note_scan()
        turn_rate, acceleration = rates(own.state, own.imu.samples)
        poses = self._observe_teammates(clusters, acceleration)
        drones = clusters.centroids
        own.extend_map(drones if poses is None else np.concatenate([drones, poses.T_imu_teammate[:, :3, 3]]))
        self._publish_state(was_degenerate, turn_rate, acceleration, poses)
        self._publish_keyframe(self.keyframes.at_scan())

    def step_frame(self, tracks: Tracks) -> None:
        assert self.cameras is not None
        own = self.own
        self.cameras.update(tracks)
        turn_rate, acceleration = rates(own.state, own.imu.samples)
        if own.is_scan_overdue:  # teammates may still see this drone
            poses = self._observe_teammates(NO_CLUSTERS, acceleration)
        else:
            poses = self.observer.predict_teammates() if self._team.slots else None
        self._publish_state(own.degenerate, turn_rate, acceleration, poses)
        if tracks.is_keyframe:
            self._publish_keyframe(self.keyframes.at_frame(tracks.t_ns, self.cameras))

    @property
    def fixed_ns(self) -> int:
        """When a scan or a frame last agreed with the estimate."""
        return max(self.diagnosis.steady_ns, self.cameras.tracked_ns if self.cameras else 0)

    def _observe_teammates(self, clusters: Clusters, acceleration: Array) -> TeammatePoses | None:
        if not self._team.slots:
            self.observer.note_alone()
            return None
        for slot in self.frames.calibrate_unobserved(self.own.state.position, self._team.seconds(self.own.state.t_ns)):
            text = f"Drone {self._team.ids[slot]} is calibrated through what teammates have seen, or through the map."
            self._host.report("calibrated", text)
        identified = self.observer.observe(clusters, acceleration)
        if identified is not None:
            self._host.report("calibrated", f"Drone {self._team.ids[identified]} is identified by its trajectory.")
            self.link.send_frames_soon()
        self.link.has_new_detections = True
        return self.observer.teammate_poses()

    def _publish_state(self, eases: bool, turn_rate: Array, acceleration: Array, poses: TeammatePoses | None) -> None:
        own, t_ns = self.own, self.own.state.t_ns
        is_plausible = math.hypot(*own.state.velocity) < _FASTEST and abs(own.time_offset_s) < _LARGEST_OFFSET_S
        if not (is_plausible and math.isfinite(own.state.covariance[:6, :6].sum())):
            raise np.linalg.LinAlgError("the filter has diverged")
        if eases:
            self._easing.hold_back_shift(own.state.position - own.predicted.position)
        if t_ns <= self._published_ns:  # the other sensor has given this instant already
            return
        self._published_ns = t_ns
        self._health.update(t_ns, self.diagnosis.faults())
        estimate = odometry_of(own, self.id, turn_rate, acceleration)
        odometry = self._health.inflated(self._easing.eased(estimate))
        self.T_published = odometry.T_odom_imu
        self._host.publish(ODOMETRY, odometry)
        if self._tracker.is_active and t_ns - self._aligned_ns > _ALIGN_PERIOD_NS:
            self._aligned_ns = t_ns
            for alignment in self.frames.measured_alignments(self._team.seconds(t_ns)):
                self._tracker.align(*alignment)
        self._tracker.update(estimate, self._health.state, poses)

    def _publish_keyframe(self, keyframe: Keyframe | None) -> None:
        if keyframe:
            self._host.publish(KEYFRAMES, keyframe)
            has_scan = (keyframe.track_ids < 0).any()
            if has_scan and (edge := self.frames.detection_edge(keyframe, self._team.seconds(keyframe.id))):
                self._host.publish(LOOP_EDGES, edge)

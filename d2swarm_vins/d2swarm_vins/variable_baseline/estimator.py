"""Variable-baseline stereo as a component. `_on_frame` and `_run_round` are the main steps."""

from dataclasses import replace

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.artifacts import METRICS, Metric
from d2swarm_core.messages.baseline import (
    FORMATION_PLANS,
    GOALS,
    PAIR_ROUNDS,
    PAIR_SIGHTINGS,
    RANGES,
    SETPOINTS,
    FormationPlan,
    PairRound,
    PairSightings,
    UwbRange,
    Waypoint,
    starts_period,
)
from d2swarm_core.messages.health import HEALTH, IMAGE_HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation import admm, imu, points, teammates
from d2swarm_estimation.alignment import UncertainPose, around
from d2swarm_estimation.health import Fault, HealthMonitor
from d2swarm_estimation.imu_checks import bounded_noise
from d2swarm_vins.camera_estimator import CameraEstimator
from d2swarm_vins.variable_baseline import bootstrap, bundle
from d2swarm_vins.variable_baseline.formation import FormationController
from d2swarm_vins.variable_baseline.health import find_faults
from d2swarm_vins.variable_baseline.local_map import LocalMap
from d2swarm_vins.variable_baseline.partner import Partner
from d2swarm_vins.variable_baseline.tracker import PoseTracker
from d2swarm_vins.variable_baseline.window import Key, View, Window

_ROUND_NS = 140_000_000
_BLIND_NS = 2 * NS_PER_S  # how long the IMU alone may carry the pose
_RANGE_LAG_S = 2.0
_AGREEMENT_RAD = 1e-3  # of the two maps; times the depth for positions


class VariableBaseline(CameraEstimator):
    publishes = (
        *(ODOMETRY, KEYFRAMES, HEALTH, MAP_FRAME, SETPOINTS, METRICS, PAIR_ROUNDS.outgoing, FORMATION_PLANS.outgoing),
        *teammates.TeammateTracker.publishes,
    )

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings, imu.ImuBuffer())
        self._T_imu_camera = rig.cameras[0].T_imu_camera
        antenna = lie.transform(lie.inverse(self._T_imu_camera), np.array(settings.baseline.antenna_m))
        self._weight = rig.cameras[0].lens.pixels_per_radian / settings.vins.pixel_sigma
        self._window = Window(drone_id, antenna)
        self._partner, self._teammates = Partner(self._window), teammates.TeammateTracker(self)
        self._formation = FormationController(settings.baseline)
        self._health, self._image_health = HealthMonitor(self), Health(0, HealthState.GOOD)
        noise, self._noise_warning = bounded_noise(rig.imu)
        gyro, accel = max(noise.gyro, settings.vins.min_gyro_noise), max(noise.accel, settings.vins.min_accel_noise)
        self._noise = replace(noise, gyro=gyro, accel=accel)
        self.map: LocalMap | None = None
        self.tracker: PoseTracker | None = None  # there is one whenever there is a map
        self._session = self._keyframe_ns = self._round_ns = self._plan_ns = self._scaled_ns = 0
        self._T_odom_imu = np.eye(4)
        self._obstacle = "no keyframe has come from the front-end"
        self._has_ranges, self._told_of_clock = True, False
        self._strangers: set[int] = set()
        self.subscribe(IMAGE_HEALTH, self._on_image_health)
        self.subscribe(RANGES, self._on_range)
        self.subscribe(GOALS, self._on_goal)
        self.subscribe(PAIR_SIGHTINGS, self._on_observations)
        self.subscribe(PAIR_ROUNDS.incoming, self._on_round)
        self.subscribe(FORMATION_PLANS.incoming, self._on_plan)

    def _on_frame(self, tracks: Tracks) -> None:
        t_ns, in_first = tracks.t_ns, tracks.cameras == 0
        view, key = View(tracks.ids[in_first], tracks.bearings[in_first], self._weight), Key(self.drone_id, t_ns)
        is_keyframe = tracks.is_keyframe and starts_period(t_ns, self._keyframe_ns)
        self._window.slide(t_ns)
        self._track(view)
        if is_keyframe:
            self._keyframe_ns, self._window.views[key] = t_ns, view
            if self.map and self.tracker:
                self.map.poses[key] = self.tracker.T_map_camera
            self._start_or_join()
        if self.map and self.tracker:
            self._publish_state(self.map, self.tracker, view if is_keyframe else None)
        if is_keyframe or t_ns >= self._round_ns:
            self._round_ns = t_ns + _ROUND_NS
            self._run_round()

    def _run_round(self) -> None:
        local_map, tracker, partner = self.map, self.tracker, self._partner
        self._watch_inputs()
        if local_map is None or tracker is None:
            self.publish(PAIR_ROUNDS.outgoing, partner.message(0, 0, np.eye(4)))
            return
        targets = partner.bring_in(local_map)
        local_map.update()
        bundle.adjust(local_map, targets, self.settings.baseline.range_sigma_m, bundle.PENALTY_RAD)
        if targets and local_map.range_error_m is not None:
            self._scaled_ns = self._window.now_ns
        partner.update_duals(local_map, targets)
        self.publish(PAIR_ROUNDS.outgoing, partner.message(self._session, local_map.id, tracker.T_odom_map))
        if partner.latest and targets:
            self._align(partner.latest, local_map, tracker)
            if self._partner.follows:
                self._plan_formation(local_map, tracker)

    def _track(self, view: View) -> None:
        if self.tracker and self._window.now_ns - self.tracker.observed_ns > _BLIND_NS:
            self._lose("the camera has seen too few of the map's points for 2 s")
        if self.map and self.tracker:
            self.tracker.predict(self._window.now_ns, self.map.depth_m)
            self.tracker.update(view, self.map)

    # Starting, and starting again.

    def _start_or_join(self) -> None:
        """The leader makes the first map. A drone without one joins the other's, and of two maps the leader's stays."""
        theirs, sigma_m = self._partner.latest, self.settings.baseline.range_sigma_m
        if self.map and (theirs is None or theirs.map_id in (0, self.map.id) or self._partner.follows):
            return
        try:
            if theirs is None:
                raise bootstrap.NotYetError("no second drone is heard, and the estimator 'variable_baseline' needs one")
            if theirs.map_id:
                poses = self._partner.targets(theirs.map_id)
                self._begin(bootstrap.joined_map(theirs.map_id, self._window, poses, sigma_m))
            elif not len(self._window.ranges()[0]):
                raise bootstrap.NotYetError("no UWB range arrives on either drone")
            elif self._partner.follows:
                self._begin(bootstrap.first_map(self._window, sigma_m))
            else:
                raise bootstrap.NotYetError(f"uav{theirs.sender}, which makes the first map, has none yet")
        except bootstrap.NotYetError as obstacle:
            self._obstacle = str(obstacle)

    def _begin(self, local_map: LocalMap) -> None:
        motion = bootstrap.inertial_motion(local_map, self._samples, self._T_imu_camera)
        if self.tracker is None:
            self._session = motion.t_ns
            self.report("initialised", f"Odometry has started, with {len(local_map.points)} landmarks.")
        else:
            self._T_odom_imu = self.tracker.T_odom_map @ self.tracker.T_map_imu
            self.report("teammate", "The two drones share a map again.")
        if self._noise_warning:
            self.report("calibration", self._noise_warning, Level.WARNING)
            self._noise_warning = ""
        self.tracker = PoseTracker(
            motion, local_map.depth_m, self._T_odom_imu, self._samples, self._noise, self._T_imu_camera
        )
        self.map, self._scaled_ns = local_map, motion.t_ns
        self._partner.forget_duals()

    def _lose(self, reason: str) -> None:
        if self.map:
            self._report_loss(reason)
            cause, why = self._image_health.cause or "no_features", self._image_health.reason or reason
            self._health.update(self._window.now_ns, [Fault(cause, why, HealthState.LOST)])
        self.map, self.tracker, self._obstacle, self._formation.goal = None, None, reason, None
        self._partner.forget_duals()

    def _watch_inputs(self) -> None:
        if self._partner.falls_silent() and self.map:
            self.map.id = self._window.now_ns + self.drone_id
            self.report("teammate", "The other drone is silent. The scale drifts, and setpoints stop.", Level.WARNING)
        had_ranges, self._has_ranges = self._has_ranges, self.map is None or len(self._window.ranges()[0]) > 0
        if had_ranges and not self._has_ranges:
            self.report("ranges", "UWB ranges have stopped. The scale drifts until they return.", Level.WARNING)

    # Outputs.

    def _publish_state(self, local_map: LocalMap, tracker: PoseTracker, keyframe_view: View | None) -> None:
        sigma_m = self.settings.baseline.range_sigma_m
        faults = find_faults(local_map, tracker, self._samples, self._image_health, self._scaled_ns, sigma_m)
        self._health.update(tracker.t_ns, faults)
        estimate = tracker.odometry(self._session)
        odometry = self._health.inflated(estimate)
        self._T_odom_imu = odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        self._teammates.update(estimate, self._health.state)
        if keyframe_view:
            self._publish_map_frame(local_map, tracker)
            self.publish(KEYFRAMES, _keyframe(odometry, keyframe_view, local_map, tracker, self._T_imu_camera))
            self.publish(METRICS, Metric(odometry.t_ns, "Depth of the scene (m)", local_map.depth_m))
            if len(ranges_m := self._window.ranges()[1]):
                self.publish(METRICS, Metric(odometry.t_ns, "Baseline (m)", float(np.median(ranges_m[-9:]))))

    def _publish_map_frame(self, local_map: LocalMap, tracker: PoseTracker) -> None:
        """The frame `map` of both drones is the leader's odom."""
        theirs, sigma_m = self._partner.latest, _AGREEMENT_RAD * local_map.depth_m
        if self._partner.follows:
            self.publish(MAP_FRAME, MapFrame(self._session, self._session, np.eye(4), sigma_m))
        elif theirs and theirs.map_id == local_map.id:
            T = theirs.T_odom_map @ lie.inverse(tracker.T_odom_map)
            self.publish(MAP_FRAME, MapFrame(self._session, theirs.session, T, sigma_m))

    def _align(self, theirs: PairRound, local_map: LocalMap, tracker: PoseTracker) -> None:
        variances = np.repeat([_AGREEMENT_RAD, _AGREEMENT_RAD * local_map.depth_m], 3) ** 2
        T = tracker.T_odom_map @ lie.inverse(theirs.T_odom_map)
        self._teammates.align(
            theirs.sender, theirs.session, UncertainPose(T, around(self._T_odom_imu[:3, 3], variances))
        )

    def _plan_formation(self, local_map: LocalMap, tracker: PoseTracker) -> None:
        if (gap := local_map.gap()) is None:
            return
        t_ns, position, T_odom_map = tracker.t_ns, self._T_odom_imu[:3, 3], tracker.T_odom_map
        T, baseline_m = self._formation.plan(t_ns, position, position + T_odom_map[:3, :3] @ gap, local_map.depth_m)
        plan = FormationPlan(self.drone_id, t_ns, local_map.id, lie.inverse(T_odom_map) @ T, baseline_m)
        self.publish(FORMATION_PLANS.outgoing, plan)
        self._on_plan(plan)

    def _on_plan(self, plan: FormationPlan) -> None:
        if self.map and self.tracker and plan.map_id == self.map.id and plan.t_ns >= self._plan_ns:
            self._plan_ns = min(plan.t_ns, self.tracker.t_ns)
            T, is_leader = self.tracker.T_odom_map @ plan.T_map_centre, plan.sender == self.drone_id
            self.publish(SETPOINTS, self._formation.setpoint(self.tracker.t_ns, T, plan.baseline_m, is_leader))

    # Inputs.

    def _on_image_health(self, health: Health) -> None:
        self._image_health = health

    def _on_goal(self, goal: Waypoint) -> None:
        if not np.isfinite([*goal.position, goal.yaw]).all():
            self.report("goal", "A goal is ignored, because it is not finite.", Level.WARNING)
        elif (theirs := self._partner.latest) and not self._partner.follows:
            self.report("goal", f"A goal is ignored: uav{theirs.sender} leads, so send it there.", Level.WARNING)
        else:
            self._formation.goal = goal

    def _on_range(self, measured: UwbRange) -> None:
        lead_s = (measured.t_ns - self.now_ns) / NS_PER_S
        if abs(lead_s) < _RANGE_LAG_S:
            self._window.own_ranges.append((measured.t_ns, measured.distance_m))
        elif not self._told_of_clock:
            self._told_of_clock = True
            text = f"UWB ranges stamped {lead_s:+.1f} s from now are ignored. Stamp them on the IMU's clock."
            self.report("ranges", text, Level.WARNING)

    def _on_round(self, message: PairRound) -> None:
        theirs = self._partner.latest
        if theirs is None or message.sender == theirs.sender:
            self._partner.receive(message)
        elif message.sender not in self._strangers:
            self._strangers.add(message.sender)
            text = f"uav{message.sender} is ignored: this estimator is for a pair, and uav{theirs.sender} came first."
            self.report("teammate", text, Level.WARNING)

    def _on_observations(self, found: PairSightings) -> None:
        if self._window.holds(key := Key(found.teammate, found.keyframe)):
            weight = found.focal_px / self.settings.vins.pixel_sigma
            self._window.views[key] = View(found.track_ids, found.bearings, weight)

    def warm_up(self) -> None:
        imu.warm_up()
        teammates.warm_up()
        admm.reflected_poses(np.eye(4)[None], np.eye(4)[None])
        points.warm_up()

    def _obstacles(self) -> list[str]:
        if self.map is None:
            return [f"odometry has not started: {self._obstacle}"]
        if not self._partner.shares(self.map.id):
            return ["no second drone shares this map, so the scale drifts and there are no setpoints"]
        return [] if self._has_ranges else ["no UWB range arrives on either drone, so the scale drifts"]


def _keyframe(
    odometry: Odometry, view: View, local_map: LocalMap, tracker: PoseTracker, T_imu_camera: Array
) -> Keyframe:
    recent = [key for key in local_map.window.split(local_map.poses)[0] if odometry.session <= key.id < odometry.t_ns]
    known, rows = local_map.find(view.track_ids)
    to_body = np.kron(np.eye(2), tracker.T_map_imu[:3, :3].T)
    return Keyframe(
        id=odometry.t_ns,
        session=odometry.session,
        T_odom_imu=odometry.T_odom_imu,
        step_covariance=2 * to_body @ tracker.covariance[:6, :6] @ to_body.T,
        recent_ids=np.array([key.id for key in recent], np.int64),
        recent_T_odom_imu=tracker.T_odom_map @ local_map.stack(recent) @ lie.inverse(T_imu_camera),
        track_ids=view.track_ids[known],
        points=lie.transform(lie.inverse(tracker.T_map_imu), local_map.points["position"][rows]).astype(np.float32),
    )

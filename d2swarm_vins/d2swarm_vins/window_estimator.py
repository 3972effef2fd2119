"""What `admm` and the filters share: they start from a window, judge their health alike, and start again when lost."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.health import IMAGE_HEALTH, Health, HealthState
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT, CameraRefinement
from d2swarm_core.messages.sensors import REFINED_RIG, ImuSamples
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.topics import Topic
from d2swarm_estimation.health import Fault, HealthMonitor
from d2swarm_estimation.inertial import InertialModel
from d2swarm_vins.camera_estimator import CameraEstimator
from d2swarm_vins.window.health import BLIND
from d2swarm_vins.window.odometer import Odometer
from d2swarm_vins.window.startup import Initialiser

_REFINEMENT_PERIOD_NS = NS_PER_S // 4
_NO_IMAGES_NS = 3 * NS_PER_S // 2


class WindowEstimator(CameraEstimator):
    publishes: ClassVar[tuple[Topic[Any], ...]] = (*CameraEstimator.publishes, CAMERA_REFINEMENT, REFINED_RIG)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        self.inertial = InertialModel(rig.imu, settings.vins)
        super().__init__(drone_id, rig, settings, self.inertial.samples)
        self.initialiser, self.health = Initialiser(self, self.inertial), HealthMonitor(self)
        self.odometer: Odometer | None = None  # None until odometry has started, and while it is lost
        self._T_odom_imu = np.eye(4)
        self._image_health = Health(0, HealthState.GOOD)
        self._frame_ns = self._refinement_due_ns = 0
        self.subscribe(IMAGE_HEALTH, self._on_image_health)

    @abstractmethod
    def _start(self, odometer: Odometer) -> None:
        """A new session begins, at the odometer's newest keyframe."""

    @abstractmethod
    def _estimate(self, odometer: Odometer, tracks: Tracks) -> None:
        """Estimate the state at a frame."""

    @abstractmethod
    def _output(self, odometer: Odometer, is_keyframe: bool) -> None:
        """Hand the state to `_publish_odometry` and `_publish_keyframe`, and do what can wait until then."""

    @abstractmethod
    def _stop(self) -> None:
        """The session has ended."""

    def _on_frame(self, tracks: Tracks) -> None:
        if not self._frame_ns and self.inertial.noise_warning:
            self.report("calibration", self.inertial.noise_warning, Level.WARNING)
        self._frame_ns, faults = tracks.t_ns, self.inertial.check(tracks.t_ns)
        if (odometer := self.odometer) is not None:
            self._estimate(odometer, tracks)
        elif (odometer := self.initialiser.add(tracks, self._T_odom_imu)) is not None:
            self.odometer = odometer
            self._start(odometer)
        else:
            return
        faults = self._explained([*faults, *odometer.evidence.faults(odometer.frame[0])])
        if any(fault.state == HealthState.LOST for fault in faults):
            self._lose(faults[0].reason, faults[0].cause)
            return
        self.health.update(tracks.t_ns, faults)
        if self.health.state == HealthState.GOOD:
            self.initialiser.calibration = odometer.window.calibration
        self._output(odometer, tracks.is_keyframe)

    def _explained(self, faults: list[Fault]) -> list[Fault]:
        """The front-end knows why features are missing. Images that it finds bad matter only then."""
        images = self._image_health
        if images.state == HealthState.GOOD:
            return faults
        return [
            Fault(images.cause, f"{images.reason}, and so {fault.reason}", fault.state)
            if fault.cause == BLIND
            else fault
            for fault in faults
        ]

    def _lose(self, reason: str, cause: str = "diverged") -> None:
        if self.odometer is not None:
            self._report_loss(reason)
            self.health.update(self._frame_ns, [Fault(cause, reason, HealthState.LOST)])
        self.odometer = None
        self._stop()

    def _on_imu(self, samples: ImuSamples) -> None:
        super()._on_imu(samples)
        if self.odometer is not None and self._samples.newest_ns - self._frame_ns > _NO_IMAGES_NS:
            fault = Fault("no_images", "no image has come for over a second: the camera has stopped", HealthState.LOST)
            self.health.update(self._samples.newest_ns, [fault])

    def _on_image_health(self, health: Health) -> None:
        self._image_health = health

    def _publish_odometry(self, odometry: Odometry) -> Odometry:
        """Returns it as published, with covariances that allow for its health."""
        odometry, self._T_odom_imu = self.health.inflated(odometry), odometry.T_odom_imu
        self.publish(ODOMETRY, odometry)
        return odometry

    def _publish_keyframe(self, odometer: Odometer, keyframe: Keyframe) -> None:
        if self.settings.vins.calibrate and keyframe.id >= self._refinement_due_ns:
            self._refinement_due_ns = keyframe.id + _REFINEMENT_PERIOD_NS
            self.publish(CAMERA_REFINEMENT, CameraRefinement(**vars(odometer.window.calibration)))
        self.publish(KEYFRAMES, keyframe)

    def on_finish(self) -> None:
        if self.settings.vins.calibrate and self.initialiser.calibration is not None:
            self.publish(REFINED_RIG, self.initialiser.calibration.applied_to(self.rig))

    def _obstacles(self) -> list[str]:
        return [] if self.odometer else [f"odometry has not started: {self.initialiser.obstacle}"]

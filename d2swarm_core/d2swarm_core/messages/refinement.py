"""What an estimator has learnt of the calibration in flight."""

from dataclasses import dataclass, replace
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import PoseRows, Shape
from d2swarm_core.rig import Rig
from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class CameraRefinement:
    """Changes to the rig that the drone was started with. It is published ahead of a Keyframe, a few times a second.

    Tracks keep their bearings by that rig's lenses, and their stamps by its time offset.
    """

    T_imu_cameras: Annotated[Array, PoseRows("cameras")]
    lens_steps: Annotated[Array, Shape("cameras", 3)]  # see `Lens.stepped`
    time_offset_s: float  # on top of the rig's
    readout_s: float

    def applied_to(self, rig: Rig) -> Rig:
        cameras = tuple(
            replace(camera, lens=camera.lens.stepped(step), T_imu_camera=T)
            for camera, T, step in zip(rig.cameras, self.T_imu_cameras, self.lens_steps, strict=True)
        )
        offset_s = rig.camera_time_offset_s + self.time_offset_s
        return replace(rig, cameras=cameras, camera_time_offset_s=offset_s, camera_readout_s=self.readout_s)


CAMERA_REFINEMENT = Topic("camera_refinement", CameraRefinement)

"""The dense map as a component. It only listens to odometry, and skips what it has no time for."""

from collections import deque

import numpy as np

from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.component import Component
from d2swarm_core.errors import InputError
from d2swarm_core.messages.artifacts import ARTIFACTS, Artifact
from d2swarm_core.messages.dense import SURFACE, Surface
from d2swarm_core.messages.graph import TRAJECTORIES, Trajectory
from d2swarm_core.messages.odometry import KEYFRAMES, ODOMETRY, Keyframe, Odometry
from d2swarm_core.messages.refinement import CAMERA_REFINEMENT, CameraRefinement
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, SCANS, Images, Scan
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.teammates import MAP_FRAME, MapFrame
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_estimation.voxels import thinned
from d2swarm_map.dense import depth, meshing, ply, surfels
from d2swarm_map.dense.exchange import Exchange
from d2swarm_map.dense.submaps import Submaps
from d2swarm_map.dense.tsdf import Volume

_CAMERA_VOXEL_M, _LIDAR_VOXEL_M = 0.05, 0.1
_CLOSE_UP = 4  # cameras see near things this much finer, in a second layer
_DEPTH_PERIOD_NS = 190_000_000
_STALE_NS = NS_PER_S  # input that has waited this long is skipped, so that a slow computer does not fall behind
_NEAR_NS = NS_PER_S // 20
_SCANS_MISSED_NS = NS_PER_S  # a drone with both maps by its cameras only after this long without a scan
_SURFACE_PERIOD_NS = 5 * NS_PER_S
_RECTIFY_PERIOD_NS = 5 * NS_PER_S  # rectifying anew costs about as much as one keyframe


class DenseMap(Component):
    publishes = (SURFACE, ARTIFACTS, *Exchange.publishes)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._pairs, has_lidar = depth.stereo_pairs(rig), rig.T_imu_lidar is not None
        if not (self._pairs or has_lidar):
            raise InputError(
                f"The dense map needs a LiDAR, or two cameras that share a view, and uav{drone_id} has neither. "
                "Leave out --dense."
            )
        self._voxel_m = settings.dense.voxel_m or (_LIDAR_VOXEL_M if has_lidar else _CAMERA_VOXEL_M)
        self.layers = [Submaps(self._voxel_m), *([] if has_lidar else [Submaps(self._voxel_m / _CLOSE_UP)])]
        self._exchange = Exchange(self, self.layers[0])
        self._map = MapFrame(0, 0, np.eye(4), 0.0)
        # Data and its pose come from different nodes, in either order.
        self._images: deque[Images] = deque(maxlen=4)
        self._scans: deque[Scan] = deque(maxlen=4)
        self._states: deque[Odometry] = deque(maxlen=16)
        self._keyframe: Keyframe | None = None
        self._depth_ns = self._surface_ns = self._rectify_ns = self._scanned_ns = 0
        self.subscribe(KEYFRAMES, self._on_keyframe)
        self.subscribe(MAP_FRAME, self._on_map_frame)
        self.subscribe(TRAJECTORIES, self._on_trajectory)
        if self._pairs:
            self.subscribe(KEYFRAME_IMAGES, self._on_images)
            self.subscribe(CAMERA_REFINEMENT, self._on_refinement)
        if has_lidar:
            self.subscribe(SCANS, self._on_scan)
            self.subscribe(ODOMETRY, self._on_odometry)

    def _on_keyframe(self, keyframe: Keyframe) -> None:
        self._keyframe = keyframe
        for layer in self.layers:
            layer.advance(keyframe, self._map.T_map_odom)
        self._fuse_images()

    def _on_images(self, images: Images) -> None:
        self._images.append(images)
        self._fuse_images()

    def _on_refinement(self, refinement: CameraRefinement) -> None:
        if self.now_ns >= self._rectify_ns:
            self._rectify_ns = self.now_ns + _RECTIFY_PERIOD_NS
            self._pairs = depth.stereo_pairs(refinement.applied_to(self.rig))

    def _on_scan(self, scan: Scan) -> None:
        self._scans.append(scan)
        self._fuse_scans()

    def _on_odometry(self, odometry: Odometry) -> None:
        self._states.append(odometry)
        self._fuse_scans()

    def _on_map_frame(self, frame: MapFrame) -> None:
        self._map = frame

    def _on_trajectory(self, trajectory: Trajectory) -> None:
        if trajectory.drone == self.drone_id:
            for layer in self.layers:
                layer.follow(trajectory)

    def _fuse_images(self) -> None:
        keyframe = self._keyframe
        images = next((each.images for each in self._images if keyframe and each.t_ns == keyframe.id), None)
        if keyframe is None or images is None or keyframe.id < self._scanned_ns + _SCANS_MISSED_NS:
            return
        if self._take_turn(keyframe.id):
            for pair in self._pairs:
                left, right = (images[index] for index in pair.indices)
                if left is not None and right is not None:
                    measured = pair.measure((left, right), [layer.voxel_m for layer in self.layers])
                    for layer, points in zip(self.layers, measured, strict=True):
                        layer.add(points, keyframe.T_odom_imu)

    def _fuse_scans(self) -> None:
        """A scan's state is the nearest in time: with cameras too, a frame may have given that instant."""
        while self._scans and self._states and self._scans[0].t_ns <= self._states[-1].t_ns:
            scan = self._scans.popleft()
            after = min(self._states, key=lambda state: abs(state.t_ns - scan.t_ns))
            if abs(after.t_ns - scan.t_ns) > _NEAR_NS or self.rig.T_imu_lidar is None:
                continue
            start_ns = after.t_ns + float(scan.offsets_s.min(initial=0.0)) * NS_PER_S
            earlier = [state for state in self._states if state.session == after.session and state.t_ns < after.t_ns]
            if earlier and self._take_turn(scan.t_ns):
                before = min(earlier, key=lambda state: abs(state.t_ns - start_ns))
                self.layers[0].add(depth.scan_surfels(scan, before, after, self.rig.T_imu_lidar), np.eye(4))
                self._scanned_ns = scan.t_ns

    def _take_turn(self, t_ns: int) -> bool:
        if t_ns < self._depth_ns or self.now_ns - t_ns > _STALE_NS:
            return False
        self._depth_ns = t_ns + _DEPTH_PERIOD_NS
        return True

    def on_tick(self) -> None:
        self._exchange.send(self._map.map_id)
        if self.now_ns >= self._surface_ns and self._keyframe is not None:
            self._surface_ns = self.now_ns + _SURFACE_PERIOD_NS
            own = self.layers[0].in_map()[:, [0, 1, 2, surfels.GREY]]
            points = thinned(np.vstack([own, *self._exchange.points(self._map.map_id)]), 2 * self._voxel_m)
            self.publish(SURFACE, Surface(self.now_ns, points.astype(np.float32)))

    def on_finish(self) -> None:
        mesh = meshing.mesh_of(surfels.stacked([layer.in_map() for layer in self.layers]))
        if not len(mesh.triangles):
            self.report("dense", "The mesh is empty: no surface was seen twice from close enough.", Level.WARNING)
        self.publish(ARTIFACTS, Artifact("mesh.ply", ply.encode(mesh)))

    def warm_up(self) -> None:
        some = np.ones((1, surfels.COLUMNS), np.float32)
        Volume(1.0).add_rays(some, np.eye(4))
        thinned(some, 1.0)
        depth.warm_up()
        meshing.mesh_of(some)

"""Measured points, as surfels whose normals point back to the sensor: from pairs of cameras, and from a LiDAR."""

import math
from itertools import combinations

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array, in_place_kernel, normalised
from d2swarm_core.messages.odometry import Odometry
from d2swarm_core.messages.sensors import Scan
from d2swarm_core.rig import Camera, Rig
from d2swarm_map.dense.surfels import COLUMNS, GREY, NORMAL, POSITION, WEIGHT

_WIDTH, _HEIGHT, _DISPARITIES = 416, 280, 80  # of the rectified images of one pair; several pairs share these pixels
_MAX_AXIS_ANGLE, _MAX_HALF_FIELD = math.radians(100), math.radians(50)
_MIN_BASELINE_M, _MIN_OVERLAP = 0.02, 0.3
_DISPARITY_SIGMA = 0.2  # pixels
_MAX_SIGMA, _MAX_DEPTH = 3.0, 120  # in voxels: points that are less certain, or further, are left out
_SCOUT_SHRINK = 4
_NEAREST_M, _FURTHEST_M = 0.5, 30.0  # of a LiDAR's points
_KNOTS = 65  # poses along a sweep
_LIDAR_WEIGHT = 0.5


class StereoPair:
    """Two cameras of any lens, turned into pinholes that look the same way, for semi-global matching."""

    def __init__(self, rig: Rig, indices: tuple[int, int], scale: float) -> None:
        self.indices, (left, right) = indices, (rig.cameras[index] for index in indices)
        baseline = right.T_imu_camera[:3, 3] - left.T_imu_camera[:3, 3]
        across = normalised(baseline)
        down = normalised(np.cross(left.T_imu_camera[:3, 2] + right.T_imu_camera[:3, 2], across))
        self._T_imu_view = lie.pose(np.column_stack([across, down, np.cross(across, down)]), left.T_imu_camera[:3, 3])
        width, height = round(_WIDTH * scale), round(_HEIGHT * scale)
        half_field = min(math.atan(left.width / 2 / left.lens.pixels_per_radian), _MAX_HALF_FIELD)
        self._focal, self._baseline_m = width / 2 / math.tan(half_field), float(np.linalg.norm(baseline))
        rows, columns = np.indices((height, width))
        rays = np.dstack([columns - width / 2, rows - height / 2, np.full(rows.shape, self._focal)]) / self._focal
        self._maps, seen = zip(*(self._map(camera, rays) for camera in (left, right)), strict=True)
        self._rays, self._most_disparities = rays.astype(np.float32), _whole_blocks(_DISPARITIES * scale)
        self._seen = cv2.erode((seen[0] & seen[1]).astype(np.uint8), np.ones((7, 7), np.uint8)) > 0
        self._scout, self._matcher = _matcher(block=3, speckle=10), _matcher(block=5, speckle=round(150 * scale**2))
        self._scout.setNumDisparities(_whole_blocks(self._most_disparities / _SCOUT_SHRINK))

    @property
    def overlap(self) -> float:
        return float(self._seen.mean())

    def measure(self, images: tuple[Array, Array], voxel_sizes: list[float]) -> list[Array]:
        """For each voxel size, surfels in the IMU frame of what is near enough for it."""
        left, right = (
            cv2.remap(image, *map_, cv2.INTER_LINEAR) for image, map_ in zip(images, self._maps, strict=True)
        )
        right = cv2.convertScaleAbs(right, alpha=left[self._seen].mean() / max(right[self._seen].mean(), 1.0))
        self._matcher.setNumDisparities(self._disparities_needed(left, right))
        sixteenths = self._matcher.compute(left, right) * self._seen
        return [self._triangulate(sixteenths, left, voxel_m) for voxel_m in voxel_sizes]

    def _disparities_needed(self, left: Array, right: Array) -> int:
        """Matching costs as much as its range, so a glance at small images finds how near the nearest thing is."""
        shrink = 1 / _SCOUT_SHRINK
        small = (cv2.resize(it, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA) for it in (left, right))
        nearest = np.quantile(self._scout.compute(*small), 0.997) / 16
        return min(_whole_blocks(_SCOUT_SHRINK * (max(nearest, 0.0) + 1.5)), self._most_disparities)

    def _triangulate(self, sixteenths: Array, greys: Array, voxel_m: float) -> Array:
        reach = self._focal * self._baseline_m
        least = max(math.sqrt(reach * _DISPARITY_SIGMA / (_MAX_SIGMA * voxel_m)), reach / (_MAX_DEPTH * voxel_m))
        furthest_voxel_px = voxel_m * self._focal * least / reach
        stride = 3 if furthest_voxel_px >= 2.5 else 2
        sparse = np.s_[::stride, ::stride]
        valid = sixteenths[sparse] > 16 * least
        depths, rays = 16 * reach / sixteenths[sparse][valid], self._rays[sparse][valid] @ self._T_imu_view[:3, :3].T
        sigmas, footprints = depths**2 * _DISPARITY_SIGMA / reach / voxel_m, stride * depths / self._focal / voxel_m
        weights = np.minimum(footprints, 1.0) ** 2 / (1 + sigmas**2)  # so that one near view weighs about 1 in a voxel
        return _surfels(self._T_imu_view[:3, 3], rays * depths[:, None], greys[sparse][valid], weights)

    def _map(self, camera: Camera, rays: Array) -> tuple[tuple[Array, Array], Array]:
        R_camera_view = camera.T_imu_camera[:3, :3].T @ self._T_imu_view[:3, :3]
        pixels = np.nan_to_num(camera.lens.project(rays.reshape(-1, 3) @ R_camera_view.T), nan=-1.0)
        pixels = pixels.reshape(*rays.shape[:2], 2).astype(np.float32)
        mask = np.ones((camera.height, camera.width), np.uint8) if camera.mask is None else camera.mask
        seen = cv2.remap(mask, pixels, None, cv2.INTER_NEAREST) > 0
        return cv2.convertMaps(pixels, None, cv2.CV_16SC2), seen & (rays @ R_camera_view[2] > 0)


def _matcher(block: int, speckle: int) -> cv2.StereoSGBM:
    return cv2.StereoSGBM_create(
        blockSize=block,
        P1=8 * block**2,
        P2=64 * block**2,
        disp12MaxDiff=1,
        uniquenessRatio=15,
        speckleWindowSize=speckle,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )


def _whole_blocks(disparities: float) -> int:
    """OpenCV searches in blocks of 16."""
    return 16 * math.ceil(disparities / 16)


def stereo_pairs(rig: Rig) -> list[StereoPair]:
    """Every two cameras that stand apart, side by side, and share a view."""
    wanted = []
    for (i, a), (j, b) in combinations(enumerate(camera.T_imu_camera for camera in rig.cameras), 2):
        sideways = np.cross(b[:3, 3] - a[:3, 3], a[:3, 2] + b[:3, 2]) / 2
        if a[:3, 2] @ b[:3, 2] > math.cos(_MAX_AXIS_ANGLE) and np.linalg.norm(sideways) > _MIN_BASELINE_M:
            wanted.append((i, j))
    pairs = [StereoPair(rig, indices, len(wanted) ** -0.33) for indices in wanted]
    return [pair for pair in pairs if pair.overlap > _MIN_OVERLAP]


def scan_surfels(scan: Scan, before: Odometry, after: Odometry, T_imu_lidar: Array) -> Array:
    """Surfels in odom, deskewed by the motion between two states, of which the second is the scan's."""
    poses = np.array([before.T_odom_imu, after.T_odom_imu]) @ T_imu_lidar
    shares = np.linspace(0, 1, _KNOTS)[:, None]
    turns = Rotation.from_rotvec(shares * lie.so3_log(poses[1, :3, :3] @ poses[0, :3, :3].T)).as_matrix()
    knots = lie.pose(turns @ poses[0, :3, :3], (1 - shares) * poses[0, :3, 3] + shares * poses[1, :3, 3])
    columns = scan.points, scan.offsets_s, scan.reflectivity
    points, offsets_s, reflectivity = (np.array(column, np.float32, order="C") for column in columns)
    surfels = np.empty((len(scan.points), COLUMNS), np.float32)
    return surfels[: _deskew(points, offsets_s, reflectivity, knots, (after.t_ns - before.t_ns) / NS_PER_S, surfels)]


@in_place_kernel
def _deskew(points: Array, offsets_s: Array, reflectivity: Array, knots: Array, span_s: float, surfels: Array) -> int:
    """`knots` are the LiDAR's poses over the span, which ends at the scan's stamp. Returns the number of surfels."""
    count = 0
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        range_m = math.sqrt(x * x + y * y + z * z)
        if _NEAREST_M < range_m < _FURTHEST_M:
            knot = min(max(int((1 + offsets_s[n] / span_s) * (_KNOTS - 1) + 0.5), 0), _KNOTS - 1)
            for i in range(3):
                ray = knots[knot, i, 0] * x + knots[knot, i, 1] * y + knots[knot, i, 2] * z
                surfels[count, i], surfels[count, 3 + i] = knots[knot, i, 3] + ray, -ray / range_m
            surfels[count, GREY], surfels[count, WEIGHT] = 100 + 0.6 * reflectivity[n], _LIDAR_WEIGHT
            count += 1
    return count


def warm_up() -> None:
    points, nothing = np.zeros((0, 3), np.float32), np.zeros(0, np.float32)
    _deskew(points, nothing, nothing, np.zeros((_KNOTS, 4, 4)), 1.0, points)
    lie.so3_log(np.eye(3))


def _surfels(origins: Array, rays: Array, greys: Array, weights: Array | float) -> Array:
    surfels = np.zeros((len(rays), COLUMNS), np.float32)
    surfels[:, POSITION], surfels[:, NORMAL] = origins + rays, -normalised(rays)
    surfels[:, GREY], surfels[:, WEIGHT] = greys, weights
    return surfels

"""Lens models: unit bearings in the camera frame (z forward) to pixels, and back. All work on rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, kernel, normalised


@dataclass(frozen=True)
class Lens(ABC):
    fx: float
    fy: float
    cx: float
    cy: float

    def project(self, bearings: Array) -> Array:
        """Pixels (n, 2) of directions (n, 3) of any length; NaN where the lens has no image."""
        with np.errstate(all="ignore"):
            return self._to_plane(np.ascontiguousarray(bearings, float)) * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, pixels: Array) -> Array:
        """Unit bearings (n, 3) of pixels (n, 2); NaN where no ray lands."""
        with np.errstate(all="ignore"):
            return self._from_plane(np.ascontiguousarray((pixels - np.array([self.cx, self.cy])) / (self.fx, self.fy)))

    @property
    def pixels_per_radian(self) -> float:
        """The resolution on the optical axis."""
        return float(self.project(np.array([[1e-4, 0.0, 1.0]]))[0, 0] - self.cx) / 1e-4

    @abstractmethod
    def _to_plane(self, bearings: Array) -> Array: ...

    @abstractmethod
    def _from_plane(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class RadialTangential(Lens):
    k1: float = 0.0
    k2: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    k3: float = 0.0

    def _to_plane(self, bearings: Array) -> Array:
        depth = np.where(bearings[:, 2:] > 0, bearings[:, 2:], np.nan)
        return _distort(bearings[:, :2] / depth, self._coefficients)

    def _from_plane(self, points: Array) -> Array:
        return normalised(np.column_stack([_undistort(points, self._coefficients), np.ones(len(points))]))

    @property
    def _coefficients(self) -> Array:
        return np.array([self.k1, self.k2, self.p1, self.p2, self.k3], float)


@dataclass(frozen=True)
class Equidistant(Lens):
    """Kannala-Brandt with four coefficients. It holds past 180°."""

    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0

    def _to_plane(self, bearings: Array) -> Array:
        off_axis = np.maximum(np.hypot(bearings[:, 0], bearings[:, 1]), 1e-12)
        radius, slope = self._radius(np.arctan2(off_axis, bearings[:, 2]))
        return bearings[:, :2] * np.where(slope > 0, radius / off_axis, np.nan)[:, None]

    def _from_plane(self, points: Array) -> Array:
        angle = wanted = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-12)
        for _ in range(20):
            radius, slope = self._radius(angle)
            unsolved = np.abs(radius - wanted) > 1e-10
            if not unsolved.any():
                break
            angle = angle - (radius - wanted) / slope
        angle = np.where(unsolved | (slope <= 0) | (angle < 0) | (angle > np.pi), np.nan, angle)
        return np.column_stack([points * (np.sin(angle) / wanted)[:, None], np.cos(angle)])

    def _radius(self, angle: Array) -> tuple[Array, Array]:
        """The image radius at an angle from the axis, and its derivative."""
        s = angle * angle
        radius = angle * (1 + s * (self.k1 + s * (self.k2 + s * (self.k3 + s * self.k4))))
        return radius, 1 + s * (3 * self.k1 + s * (5 * self.k2 + s * (7 * self.k3 + s * 9 * self.k4)))


@kernel
def _distort_point(x: float, y: float, coefficients: Array) -> tuple[float, float, float, float, float]:
    """The distorted point, and the three entries of its symmetric Jacobian."""
    k1, k2, p1, p2, k3 = coefficients[0], coefficients[1], coefficients[2], coefficients[3], coefficients[4]
    s = x * x + y * y
    radial, slope = 1 + s * (k1 + s * (k2 + s * k3)), 2 * (k1 + s * (2 * k2 + s * 3 * k3))
    return (
        x * radial + 2 * p1 * x * y + p2 * (s + 2 * x * x),
        y * radial + 2 * p2 * x * y + p1 * (s + 2 * y * y),
        radial + slope * x * x + 2 * p1 * y + 6 * p2 * x,
        slope * x * y + 2 * p1 * x + 2 * p2 * y,
        radial + slope * y * y + 2 * p2 * x + 6 * p1 * y,
    )


@kernel
def _distort(points: Array, coefficients: Array) -> Array:
    """NaN where the polynomial has folded back, which would put far-off points inside the image."""
    distorted = np.full(points.shape, np.nan)
    for n in range(len(points)):
        u, v, xx, xy, yy = _distort_point(points[n, 0], points[n, 1], coefficients)
        if xx > 0 and xx * yy > xy * xy:
            distorted[n, 0], distorted[n, 1] = u, v
    return distorted


@kernel
def _undistort(points: Array, coefficients: Array) -> Array:
    undistorted = np.full(points.shape, np.nan)
    for n in range(len(points)):
        x, y = points[n, 0], points[n, 1]
        for _ in range(30):
            u, v, xx, xy, yy = _distort_point(x, y, coefficients)
            du, dv, determinant = u - points[n, 0], v - points[n, 1], xx * yy - xy * xy
            if abs(du) + abs(dv) < 1e-11:
                if xx > 0 and determinant > 0:
                    undistorted[n, 0], undistorted[n, 1] = x, y
                break
            x, y = x - (yy * du - xy * dv) / determinant, y - (xx * dv - xy * du) / determinant
    return undistorted

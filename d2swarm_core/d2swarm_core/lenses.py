"""Lens models: unit bearings in the camera frame (z forward) to pixels, and back. All work on rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from d2swarm_core.arrays import Array, in_place_kernel, kernel, normalised


@dataclass(frozen=True)
class Lens(ABC):
    fx: float
    fy: float
    cx: float
    cy: float

    @abstractmethod
    def project(self, bearings: Array) -> Array:
        """Pixels (n, 2) of directions (n, 3) of any length; NaN where the lens has no image."""

    @abstractmethod
    def unproject(self, pixels: Array) -> Array:
        """Unit bearings (n, 3) of pixels (n, 2); NaN where no ray lands."""

    @property
    def pixels_per_radian(self) -> float:
        """The resolution on the optical axis."""
        return float(self.project(np.array([[1e-4, 0.0, 1.0]]))[0, 0] - self.cx) / 1e-4

    def stepped(self, step: Array) -> "Lens":
        """After a relative change of the focal length, and a shift of the centre in focal lengths."""
        zoom, right, down = step.tolist()
        centre = {"cx": self.cx + right * self.fx, "cy": self.cy + down * self.fy}
        return replace(self, fx=self.fx * (1 + zoom), fy=self.fy * (1 + zoom), **centre)


@dataclass(frozen=True)
class _PlaneLens(Lens):
    """Given by its way to a plane at unit focal length, and back."""

    def project(self, bearings: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._to_plane(_rows(bearings)) * (self.fx, self.fy) + (self.cx, self.cy)

    def unproject(self, pixels: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._from_plane((pixels - np.array([self.cx, self.cy])) / (self.fx, self.fy))

    @abstractmethod
    def _to_plane(self, bearings: Array) -> Array: ...

    @abstractmethod
    def _from_plane(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class RadialTangential(Lens):
    """A pinhole with OpenCV's distortion. k4 to k6 are the denominator of its rational model."""

    k1: float = 0.0
    k2: float = 0.0
    p1: float = 0.0
    p2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0
    k5: float = 0.0
    k6: float = 0.0

    def project(self, bearings: Array) -> Array:
        return _distort(_rows(bearings), self._coefficients)

    def unproject(self, pixels: Array) -> Array:
        return _undistort(_rows(pixels), self._coefficients)

    @cached_property
    def _coefficients(self) -> Array:
        return _coefficients(self, self.k1, self.k2, self.p1, self.p2, self.k3, self.k4, self.k5, self.k6)


@dataclass(frozen=True)
class Equidistant(_PlaneLens):
    """Kannala-Brandt with four coefficients. It holds past 180°."""

    k1: float = 0.0
    k2: float = 0.0
    k3: float = 0.0
    k4: float = 0.0

    def _to_plane(self, bearings: Array) -> Array:
        off_axis = np.maximum(np.hypot(bearings[:, 0], bearings[:, 1]), 1e-12)
        angle = np.arctan2(off_axis, bearings[:, 2])
        return (
            bearings[:, :2] * np.where(angle < self._table[1][-1], self._radius(angle)[0] / off_axis, np.nan)[:, None]
        )

    def _from_plane(self, points: Array) -> Array:
        wanted = np.maximum(np.hypot(points[:, 0], points[:, 1]), 1e-12)
        angle = np.interp(wanted, *self._table, right=np.nan)
        for _ in range(2):
            radius, slope = self._radius(angle)
            angle = angle - (radius - wanted) / slope
        return np.column_stack([points * (np.sin(angle) / wanted)[:, None], np.cos(angle)])

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Radii and their angles, up to where the polynomial folds back. They start Newton's method."""
        angles = np.linspace(0, np.pi, 2000, endpoint=False)
        radii, slopes = self._radius(angles)
        rising = np.logical_and.accumulate(slopes > 0.02)
        return radii[rising], angles[rising]

    def _radius(self, angle: Array) -> tuple[Array, Array]:
        """The image radius at an angle from the axis, and its derivative."""
        s = angle * angle
        radius = angle * (1 + s * (self.k1 + s * (self.k2 + s * (self.k3 + s * self.k4))))
        return radius, 1 + s * (3 * self.k1 + s * (5 * self.k2 + s * (7 * self.k3 + s * 9 * self.k4)))


@dataclass(frozen=True)
class Unified(Lens):
    """Mei and Rives (2007): a unit sphere, seen from `xi` behind its centre, then radial-tangential distortion."""

    xi: float = 0.0
    k1: float = 0.0
    k2: float = 0.0
    p1: float = 0.0
    p2: float = 0.0

    def project(self, bearings: Array) -> Array:
        with np.errstate(all="ignore"):
            rays = normalised(_rows(bearings))
        horizon = -self.xi if self.xi <= 1 else -1 / self.xi
        rays[:, 2] = np.where(rays[:, 2] > horizon, rays[:, 2] + self.xi, np.nan)
        return _distort(rays, self._coefficients)

    def unproject(self, pixels: Array) -> Array:
        with np.errstate(all="ignore"):
            return _onto_sphere(_undistort(_rows(pixels), self._coefficients), self.xi)

    @cached_property
    def _coefficients(self) -> Array:
        return _coefficients(self, self.k1, self.k2, self.p1, self.p2, 0.0, 0.0, 0.0, 0.0)


def _rows(values: Array) -> Array:
    """In the one layout that the kernels are compiled for."""
    return np.require(values, float, ["C", "W"])


@dataclass(frozen=True)
class ExtendedUnified(_PlaneLens):
    """Khomutenko, Garcia and Martinet (2016): the sphere becomes an ellipsoid."""

    alpha: float = 0.0
    beta: float = 1.0

    def _to_plane(self, bearings: Array) -> Array:
        return _from_ellipsoid(bearings, self.alpha, self.beta)

    def _from_plane(self, points: Array) -> Array:
        return normalised(_towards_ellipsoid(points, self.alpha, self.beta))


@dataclass(frozen=True)
class DoubleSphere(_PlaneLens):
    """Usenko, Demmel and Cremers (2018): two unit spheres, `xi` apart."""

    xi: float = 0.0
    alpha: float = 0.0

    def _to_plane(self, bearings: Array) -> Array:
        return _from_ellipsoid(normalised(bearings) + np.array([0.0, 0.0, self.xi]), self.alpha, 1.0)

    def _from_plane(self, points: Array) -> Array:
        return _onto_sphere(_towards_ellipsoid(points, self.alpha, 1.0), self.xi)


def _onto_sphere(rays: Array, xi: float) -> Array:
    """Where rays that start `xi` behind the centre of the unit sphere leave it."""
    rays = normalised(rays)
    length = xi * rays[:, 2:] + np.sqrt(1 - xi * xi * (1 - rays[:, 2:] ** 2))
    return rays * length - (0.0, 0.0, xi)


def _from_ellipsoid(rays: Array, alpha: float, beta: float) -> Array:
    x, y, z = rays.T
    distance = np.sqrt(beta * (x * x + y * y) + z * z)
    horizon = -min(alpha, 1 - alpha) / max(alpha, 1 - alpha)
    return rays[:, :2] / np.where(z > horizon * distance, alpha * distance + (1 - alpha) * z, np.nan)[:, None]


def _towards_ellipsoid(points: Array, alpha: float, beta: float) -> Array:
    squared = beta * (points[:, 0] ** 2 + points[:, 1] ** 2)
    z = (1 - alpha * alpha * squared) / (alpha * np.sqrt(1 - (2 * alpha - 1) * squared) + 1 - alpha)
    return np.column_stack([points, z])


def _coefficients(lens: Lens, *distortion: float) -> Array:
    """OpenCV's eight, the squared radius at which the distortion folds back, then fx, fy, cx and cy.

    Past that radius it would put far-off points inside the image.
    """
    k1, k2, _, _, k3, k4, k5, k6 = distortion
    radii = np.tan(np.linspace(0, np.pi / 2, 4000, endpoint=False))
    s = radii * radii
    distorted = radii * (1 + s * (k1 + s * (k2 + s * k3))) / (1 + s * (k4 + s * (k5 + s * k6)))
    rising = np.logical_and.accumulate(np.diff(distorted) > 0)
    return np.array([*distortion, s[:-1][rising].max(initial=0.0), lens.fx, lens.fy, lens.cx, lens.cy], float)


@in_place_kernel
def _distort_point(x: float, y: float, coefficients: Array) -> tuple[float, float, float, float, float]:
    """The distorted point, and the three entries of its symmetric Jacobian."""
    k1, k2, p1, p2, k3 = coefficients[0], coefficients[1], coefficients[2], coefficients[3], coefficients[4]
    k4, k5, k6 = coefficients[5], coefficients[6], coefficients[7]
    s = x * x + y * y
    denominator = 1 + s * (k4 + s * (k5 + s * k6))
    radial = (1 + s * (k1 + s * (k2 + s * k3))) / denominator
    slope = 2 * (k1 + s * (2 * k2 + s * 3 * k3) - radial * (k4 + s * (2 * k5 + s * 3 * k6))) / denominator
    return (
        x * radial + 2 * p1 * x * y + p2 * (s + 2 * x * x),
        y * radial + 2 * p2 * x * y + p1 * (s + 2 * y * y),
        radial + slope * x * x + 2 * p1 * y + 6 * p2 * x,
        slope * x * y + 2 * p1 * x + 2 * p2 * y,
        radial + slope * y * y + 2 * p2 * x + 6 * p1 * y,
    )


@kernel
def _distort(rays: Array, coefficients: Array) -> Array:
    """The pixels of a pinhole's rays."""
    pixels = np.empty((len(rays), 2))
    for n in range(len(rays)):
        x, y = rays[n, 0] / rays[n, 2], rays[n, 1] / rays[n, 2]
        u, v, xx, xy, yy = _distort_point(x, y, coefficients)
        if not (rays[n, 2] > 0 and x * x + y * y < coefficients[8] and xx * yy > xy * xy):
            u = v = np.nan
        pixels[n, 0], pixels[n, 1] = coefficients[9] * u + coefficients[11], coefficients[10] * v + coefficients[12]
    return pixels


@kernel
def _undistort(pixels: Array, coefficients: Array) -> Array:
    """The unit rays of a pinhole's pixels."""
    rays = np.empty((len(pixels), 3))
    for n in range(len(pixels)):
        x = wanted_u = (pixels[n, 0] - coefficients[11]) / coefficients[9]
        y = wanted_v = (pixels[n, 1] - coefficients[12]) / coefficients[10]
        z = np.nan
        for _ in range(30):
            if x * x + y * y > coefficients[8]:
                inwards = 0.9 * (coefficients[8] / (x * x + y * y)) ** 0.5
                x, y = x * inwards, y * inwards
            u, v, xx, xy, yy = _distort_point(x, y, coefficients)
            du, dv, determinant = u - wanted_u, v - wanted_v, xx * yy - xy * xy
            if abs(du) + abs(dv) < 1e-11:
                if determinant > 0:
                    z = 1 / np.sqrt(x * x + y * y + 1)
                break
            x, y = x - (yy * du - xy * dv) / determinant, y - (xx * dv - xy * du) / determinant
        rays[n, 0], rays[n, 1], rays[n, 2] = x * z, y * z, z
    return rays

"""The pose between two rigs from matched rays, each of which may have a depth.

Rays are rows with the columns below. The search needs them in level frames, whose rotation is close to a yaw.

The Jacobians are not those of `d2swarm_estimation.reprojection`. There a landmark is a row of three unknowns that stays
in a window. Here it is one unknown, along a's ray, that is solved for anew for each of a thousand candidate pairs, and
calibration and shutter are already folded into the rays.
"""

import math

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import inverse, se3_exp
from d2swarm_estimation.robust import cauchy_weight

ORIGIN, DIRECTION, SIGMA, INVERSE_DEPTH, INVERSE_DEPTH_SIGMA = 0, 3, 6, 7, 8  # the columns of a ray
UNKNOWN_SIGMA = 7.66  # so wide that the inverse depth says nothing
INLIER_CHI2 = 11.3  # 99% with three degrees of freedom
_SAMPLES = np.random.RandomState(0).random_sample((300, 2)) ** 1.5  # the best matches come first, and are drawn most
_SEARCH_ANGLE = math.radians(1.5)  # allows for errors of gravity and of the two sampled depths
_FAILED = 1e9


def has_depth(rays: Array) -> Array:
    return rays[:, INVERSE_DEPTH_SIGMA] < 0.5 * UNKNOWN_SIGMA


def search_pose(a: Array, b: Array) -> tuple[Array, int]:
    """T_a_b by RANSAC on two matches, and how many support it. Depths come from the side that has better ones."""
    if np.sum(a[:, INVERSE_DEPTH_SIGMA] < 0.1 * a[:, INVERSE_DEPTH]) < np.sum(
        b[:, INVERSE_DEPTH_SIGMA] < 0.1 * b[:, INVERSE_DEPTH]
    ):
        return _search_from(b, a)
    T_b_a, support = _search_from(a, b)
    return inverse(T_b_a), support


def _search_from(points: Array, rays: Array) -> tuple[Array, int]:
    known = has_depth(points)
    if known.sum() < 2:
        return np.eye(4), 0
    return _ransac(points[known], rays[known], _SAMPLES)


def refine_pose(T_a_b: Array, a: Array, b: Array, slacks: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Two-view bundle adjustment: one Gauss-Newton step for each slack, an angle that is added to the bearings' noise.

    Returns T_a_b, and for each match its information on xi in T_a_b · Exp(xi) and its chi-square.
    """
    information, chi2 = np.zeros((len(a), 6, 6)), np.zeros(len(a))
    for slack in slacks:
        information, gradient, chi2 = linearise(inverse(T_a_b), a, b, slack)
        T_a_b = T_a_b @ se3_exp(-np.linalg.solve(information.sum(axis=0) + 1e-3 * np.eye(6), gradient))
    return T_a_b, information, chi2


@kernel
def _ransac(points: Array, rays: Array, samples: Array) -> tuple[Array, int]:
    """T_rays_points. Two points fix the two ranges along their rays: by their difference in height, and in plan."""
    count = len(points)
    T, best_score, best_support = np.zeros((4, 4)), 0.0, 0
    T[0, 0] = T[1, 1] = T[2, 2] = T[3, 3] = 1.0
    scaled = np.empty((count, 4))  # homogeneous, so that far points stay finite
    for n in range(count):
        scaled[n, 3] = max(points[n, INVERSE_DEPTH], 1e-3)
        for axis in range(3):
            scaled[n, axis] = points[n, DIRECTION + axis] + scaled[n, 3] * points[n, ORIGIN + axis]

    for trial in range(len(samples)):
        if trial > 30 and trial * (best_support / count) ** 2 > 12:
            break
        i, j = int(samples[trial, 0] * count), int(samples[trial, 1] * count)
        px, py, pz = scaled[i, 0] / scaled[i, 3], scaled[i, 1] / scaled[i, 3], scaled[i, 2] / scaled[i, 3]
        gap_x, gap_y = px - scaled[j, 0] / scaled[j, 3], py - scaled[j, 1] / scaled[j, 3]
        rise = pz - scaled[j, 2] / scaled[j, 3] - rays[i, ORIGIN + 2] + rays[j, ORIGIN + 2]
        u, v = rays[i, DIRECTION:], rays[j, DIRECTION:]
        # The ranges are (first + s·v_z, second + s·u_z), and the gap in plan is (x + s·dx, y + s·dy).
        first, second = rise * u[2] / (u[2] ** 2 + v[2] ** 2), -rise * v[2] / (u[2] ** 2 + v[2] ** 2)
        x = rays[i, ORIGIN] - rays[j, ORIGIN] + first * u[0] - second * v[0]
        y = rays[i, ORIGIN + 1] - rays[j, ORIGIN + 1] + first * u[1] - second * v[1]
        dx, dy = v[2] * u[0] - u[2] * v[0], v[2] * u[1] - u[2] * v[1]
        square, half, plan = dx * dx + dy * dy, x * dx + y * dy, gap_x**2 + gap_y**2
        discriminant = half * half - square * (x * x + y * y - plan)
        if not (discriminant > 0 and plan > 1e-4):
            continue
        for root in range(2):
            s = (-half + (2 * root - 1) * math.sqrt(discriminant)) / square
            reach = first + s * v[2]
            if not (reach > 0 and second + s * u[2] > 0):
                continue
            cosine = (gap_x * (x + s * dx) + gap_y * (y + s * dy)) / plan
            sine = (gap_x * (y + s * dy) - gap_y * (x + s * dx)) / plan
            tx = rays[i, ORIGIN] + reach * u[0] - cosine * px + sine * py
            ty = rays[i, ORIGIN + 1] + reach * u[1] - sine * px - cosine * py
            tz = rays[i, ORIGIN + 2] + reach * u[2] - pz
            score, support = 0.0, 0
            for n in range(count):
                qx = cosine * scaled[n, 0] - sine * scaled[n, 1] + scaled[n, 3] * (tx - rays[n, ORIGIN])
                qy = sine * scaled[n, 0] + cosine * scaled[n, 1] + scaled[n, 3] * (ty - rays[n, ORIGIN + 1])
                qz = scaled[n, 2] + scaled[n, 3] * (tz - rays[n, ORIGIN + 2])
                ahead = qx * rays[n, DIRECTION] + qy * rays[n, DIRECTION + 1] + qz * rays[n, DIRECTION + 2]
                miss = (1 - ahead * abs(ahead) / (qx * qx + qy * qy + qz * qz)) / _SEARCH_ANGLE**2
                if miss < 1:
                    score, support = score + 1 - miss, support + 1
            if score > best_score:
                best_score, best_support = score, support
                T[0, 0], T[0, 1], T[1, 0], T[1, 1] = cosine, -sine, sine, cosine
                T[0, 3], T[1, 3], T[2, 3] = tx, ty, tz
    return T, best_support


@kernel
def linearise(T_b_a: Array, a: Array, b: Array, slack: float) -> tuple[Array, Array, Array]:
    """Each match's information, the gradient, and chi-squares, under a Cauchy loss. Landmarks are eliminated.

    A landmark is an inverse range along a's ray. Its residuals are b's bearing (three rows of rank two), b's inverse
    range and a's inverse range. The columns of J are the pose's six, the landmark's, and the residual.
    """
    information, gradient, chi2 = np.zeros((len(a), 6, 6)), np.zeros(6), np.full(len(a), _FAILED)
    turned, origin, lever, unit, J = np.empty(3), np.empty(3), np.empty(3), np.empty(3), np.zeros((5, 8))
    for n in range(len(a)):
        for i in range(3):
            turned[i], origin[i] = 0.0, T_b_a[i, 3]
            for k in range(3):
                turned[i] += T_b_a[i, k] * a[n, DIRECTION + k]
                origin[i] += T_b_a[i, k] * a[n, ORIGIN + k]
            lever[i] = origin[i] - b[n, ORIGIN + i]
        rho = a[n, INVERSE_DEPTH]
        if a[n, INVERSE_DEPTH_SIGMA] > 0.5 * UNKNOWN_SIGMA and b[n, INVERSE_DEPTH] > 0:
            squared = 0.0
            for i in range(3):
                squared += (b[n, DIRECTION + i] / b[n, INVERSE_DEPTH] - lever[i]) ** 2
            rho = 1 / math.sqrt(squared)

        length = bearing_weight = depth_weight = curvature = 0.0
        for iteration in range(4):
            length = along = 0.0
            for i in range(3):
                unit[i] = turned[i] + rho * lever[i]
                length += unit[i] ** 2
            length = math.sqrt(length)
            for i in range(3):
                unit[i] /= length
                along += unit[i] * lever[i]
            bearing_weight = 1 / math.sqrt(b[n, SIGMA] ** 2 + (a[n, SIGMA] / length) ** 2 + slack**2)
            depth_weight = 1 / math.sqrt(b[n, INVERSE_DEPTH_SIGMA] ** 2 + (4 * slack * rho) ** 2)
            for i in range(3):
                J[i, 6] = bearing_weight * (lever[i] - along * unit[i]) / length
                J[i, 7] = bearing_weight * (unit[i] - b[n, DIRECTION + i])
            J[3, 6] = depth_weight * (1 - rho * along / length) / length
            J[3, 7] = depth_weight * (rho / length - b[n, INVERSE_DEPTH])
            J[4, 6] = 1 / a[n, INVERSE_DEPTH_SIGMA]
            J[4, 7] = J[4, 6] * (rho - a[n, INVERSE_DEPTH])
            curvature = slope = 0.0
            for row in range(5):
                curvature, slope = curvature + J[row, 6] ** 2, slope + J[row, 6] * J[row, 7]
            if iteration < 3:
                rho = max(rho - slope / curvature, 0.0)

        # Under T_a_b · Exp(xi), the scaled point p = turned + rho·origin moves by p × rotation - rho·translation.
        for k in range(6):
            along = 0.0
            for i in range(3):
                if k >= 3:
                    J[i, k] = -rho if i == k - 3 else 0.0
                elif i == k:
                    J[i, k] = 0.0
                else:
                    third = 3 - i - k
                    J[i, k] = (turned[third] + rho * origin[third]) * (-1.0 if k == (i + 1) % 3 else 1.0)
                along += unit[i] * J[i, k]
            for i in range(3):
                J[i, k] = bearing_weight * (J[i, k] - along * unit[i]) / length
            J[3, k], J[4, k] = -depth_weight * rho * along / length**2, 0.0
            shared = 0.0
            for row in range(4):
                shared += J[row, 6] * J[row, k]
            for row in range(5):
                J[row, k] -= J[row, 6] * shared / curvature

        total = 0.0
        for row in range(5):
            total += J[row, 7] ** 2
        if not total < _FAILED:
            continue
        chi2[n] = total
        if total > 3 * INLIER_CHI2:
            continue
        weight = cauchy_weight(total, 6.0)
        for row in range(5):
            for i in range(6):
                gradient[i] += weight * J[row, i] * J[row, 7]
                for k in range(6):
                    information[n, i, k] += weight * J[row, i] * J[row, k]
    return information, gradient, chi2

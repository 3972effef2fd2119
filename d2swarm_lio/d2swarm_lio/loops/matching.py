"""Registers a sample of one place's points to another place, and checks the result."""

import math
from dataclasses import dataclass

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.scan_places import ScanSummary
from d2swarm_lio.loops.correlation import guesses
from d2swarm_lio.loops.free_space import intruders
from d2swarm_lio.loops.outline import RADIUS_CELLS, levelled
from d2swarm_lio.loops.submap import Submap
from d2swarm_lio.mapping.plane_map import PlaneMap
from d2swarm_lio.mapping.registration import PlaneFit, fit_planes, placed

_ENOUGH, _ENOUGH_IF_DISTINCT = (0.4, 40), (0.3, 30)  # the score of two outlines, and their cells that agree
_DISTINCT_SHARE = 0.68  # of the best guess's score, which the second stays below
_RIVAL_SHARE = 0.85  # a guess that reaches this is tried too
_CONVINCING_CELLS = 80

_VOXELS, _BATCH = 32_000, 1000
_STEPS = (*((slack_m, 500) for slack_m in (1.0, 0.5, 0.5, 0.25, 0.12)), (0.05, None), (0.02, None), (0.0, None))
_MOST_GROUND_WEIGHT, _FEWEST_WALL_POINTS = 10.0, 10  # the first is over that of the walls
_NEAR_M = 0.25
_LEAST_OVERLAP = 0.25  # the share of the points that lie on the place's planes
_LEAST_AGREEMENT = 0.87  # the same, of those that lie near one
_LEAST_WALL_AGREEMENT = 0.78  # for upright planes alone; lower, as the other faces of a corner lie near them too
_MOST_TILT = math.radians(6)  # between the two verticals
_INTRUDERS_STRICT, _INTRUDERS_LENIENT = 0.01, 0.1  # for each point on a wall
_FEWEST_BEYOND_CORNER = 15  # points on walls other than the two largest
_SAME_POSE_M = 0.3
_CORRELATED_POINTS = 10.0  # points share the errors of their planes, so this many count as one
_LEAST_VARIANCES = np.diag(np.repeat([0.001, 0.01], 3) ** 2)  # for the drift within the two places


@dataclass(frozen=True, eq=False)
class Match:
    T_place_query: Array
    covariance: Array  # of xi in T · Exp(xi)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A place, and the poses in it from which registration starts."""

    place: Submap
    starts: list[Array]
    score: float | None  # of the outlines; None where the pose is predicted
    forgives_changes: bool  # such as people and cars, since there is other evidence


def predicted(place: Submap, query: ScanSummary) -> Candidate:
    """For two places in one map."""
    return Candidate(place, [lie.inverse(place.summary.T_map_imu) @ query.T_map_imu], None, True)


def aligned(place: Submap, query: ScanSummary) -> Candidate | None:
    """With no first guess; None unless the outlines agree."""
    found = guesses(place.summary, query)
    if not found:
        return None
    score, cells = found[0].score, found[0].score * len(query.outline)
    is_distinct = found[1].score < _DISTINCT_SHARE * score
    least_score, fewest_cells = _ENOUGH_IF_DISTINCT if is_distinct else _ENOUGH
    if score < least_score or cells < fewest_cells:
        return None
    starts = [guess.T_place_query for guess in found if guess.score > _RIVAL_SHARE * score]
    return Candidate(place, starts, score, is_distinct and cells >= _CONVINCING_CELLS)


def match(candidate: Candidate, query: Submap) -> Match | None:
    """None unless the points fit at one pose only, fix all of it, and keep out of each other's free space."""
    place, points, planes = candidate.place, candidate.place.points, PlaneMap(_VOXELS)
    for start in range(0, len(points), _BATCH):
        planes.add(points[start : start + _BATCH])
    matches = []
    for T_start in candidate.starts:
        T = T_start if candidate.score is None else _raised(place, query, T_start)
        T, fit, found = _register(planes, place.summary.up, query.sample, T)
        if not fit.degenerate and _passes(candidate, query, planes, T, found):
            to_query = np.kron(np.eye(2), T[:3, :3].T)
            covariance = _CORRELATED_POINTS * to_query @ np.linalg.inv(fit.information) @ to_query.T
            matches.append(Match(T, covariance + _LEAST_VARIANCES))
    if not matches or any(np.abs(it.T_place_query - matches[0].T_place_query).max() > _SAME_POSE_M for it in matches):
        return None
    return matches[0]


def warm_up() -> None:
    planes = PlaneMap(64)
    planes.add(np.eye(3))
    _register(planes, np.ones(3), np.eye(3), np.eye(4))


def _register(planes: PlaneMap, up: Array, points: Array, T: Array) -> tuple[Array, PlaneFit, Array]:
    """Point-to-plane ICP. Gives the pose, the last fit, and the plane of each point."""
    R, p = T[:3, :3].copy(), T[:3, 3].copy()
    for slack_m, count in _STEPS:
        found = planes.planes_at(placed(points[:count], R, p), slack_m)
        fit = fit_planes(points[:count], _balanced(found, up), R, p, slack_m)
        step = -np.linalg.solve(fit.information + np.eye(6), fit.gradient)
        R, p = lie.so3_exp(step[:3]) @ R, p + step[3:]
    return lie.pose(R, p), fit, found


def _balanced(planes: Array, up: Array) -> Array:
    """Weakens the ground where it swamps the walls, as among trees. The pose would pass for degenerate."""
    is_wall = _is_wall(planes, up)
    is_ground = (planes[:, 4] > 0) & ~is_wall
    if np.count_nonzero(is_wall) >= _FEWEST_WALL_POINTS:
        excess = np.sum(1 / planes[is_ground, 4]) / np.sum(_MOST_GROUND_WEIGHT / planes[is_wall, 4])
        planes[is_ground, 4] *= max(excess, 1.0)
    return planes


def _is_wall(planes: Array, up: Array) -> Array:
    return (planes[:, 4] > 0) & (np.abs(planes[:, :3] @ up) < 0.5)


def _passes(candidate: Candidate, query: Submap, planes: PlaneMap, T: Array, found: Array) -> bool:
    place, moved = candidate.place, lie.transform(T, query.sample)
    up, near = place.summary.up, planes.planes_at(moved, _NEAR_M)
    if up @ T[:3, :3] @ query.summary.up < math.cos(_MOST_TILT):
        return False
    on_any, near_any = (np.count_nonzero(rows[:, 4]) for rows in (found, near))
    on_wall, near_wall = _is_wall(found, up), _is_wall(near, up)
    wall_agreement = on_wall.sum() / near_wall.sum() if near_wall.any() else 1.0
    if on_any < max(_LEAST_OVERLAP * len(moved), _LEAST_AGREEMENT * near_any) or wall_agreement < _LEAST_WALL_AGREEMENT:
        return False
    if candidate.score is not None and _beyond_corner(moved[on_wall], found[on_wall, :3]) < _FEWEST_BEYOND_CORNER:
        return False
    count = intruders(place.clearance, moved) + intruders(query.clearance, lie.transform(lie.inverse(T), place.sample))
    is_lenient = candidate.forgives_changes and wall_agreement >= _LEAST_AGREEMENT
    return bool(count <= (_INTRUDERS_LENIENT if is_lenient else _INTRUDERS_STRICT) * on_wall.sum() + 1)


def _beyond_corner(points: Array, normals: Array) -> int:
    """How many points are left without the two largest walls. Those alone prove nothing: any corner fits any other."""
    trials = slice(None, None, 1 + len(points) // 20)
    offsets = points - points[trials, None]
    apart_m, distances_m = np.abs(np.einsum("tni,ti->tn", offsets, normals[trials])), np.linalg.norm(offsets, axis=2)
    on_trial = apart_m < _NEAR_M + 0.05 * distances_m  # a normal may be off by some degrees
    left = np.ones(len(points), bool)
    for _ in range(2 if len(points) else 0):
        left &= ~on_trial[(on_trial & left).sum(axis=1).argmax()]
    return int(left.sum())


def _raised(place: Submap, query: Submap, T_place_query: Array) -> Array:
    """The pose, moved up by the commonest difference in height between points that stand in the same column."""
    T_level_place, cell_m = levelled(place.summary), place.summary.cell_m
    own = lie.transform(T_level_place, place.sample) / cell_m
    theirs = lie.transform(T_level_place @ T_place_query, query.sample) / cell_m
    heights = np.full((2 * RADIUS_CELLS + 1) ** 2, np.nan)
    heights[_columns(own)] = own[:, 2]
    half_cells = 2 * (heights[_columns(theirs)] - theirs[:, 2])
    half_cells = np.round(half_cells[np.isfinite(half_cells)]).astype(np.intp)
    raised = T_place_query.copy()
    if len(half_cells):
        votes = np.convolve(np.bincount(half_cells - half_cells.min()), [1, 2, 1])[1:-1]
        raised[:3, 3] += place.summary.up * (half_cells.min() + votes.argmax()) * cell_m / 2
    return raised


def _columns(points: Array) -> Array:
    """Each is two cells wide, so that most hold a point of the sample."""
    x, y = np.clip(points[:, :2].T / 2 + RADIUS_CELLS, 0, 2 * RADIUS_CELLS).astype(np.intp)
    return x * (2 * RADIUS_CELLS + 1) + y

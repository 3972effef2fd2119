"""The scenarios. Each returns drones with ids from 1; the same seed gives the same flight."""

import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_sim.lidar.drones import TAPE_REFLECTIVITY, VIEWS, LidarDrone, WaypointFlight, World
from d2swarm_sim.lidar.rays import solids

MOST_DRONES = 100
_WAYPOINT_S = 2.0
_LANE_M, _RANK_M = 4.5, 3.0  # between drones, sideways and along the way
_CRUISE_M_PER_S = 0.5
_TREES_PER_M2 = 0.06
_CORRIDOR_HALF_WIDTH_M, _CEILING_M, _CORRIDOR_DEPTH_M = 2.0, 4.0, 18.0
_CALIBRATION_S = 12.0


def forest(
    count: int, seconds: float, seed: int = 0, view: str | None = None, points: int = 10_000, one_flies: bool = False
) -> list[LidarDrone]:
    """The drones weave through a forest in lanes, among reflective signs and two taped drones that are strangers.

    With `one_flies`, drone 1 alone flies, in a figure of eight above the others.
    """
    _check(count, view)
    rng, times = np.random.default_rng([seed, 0]), _waypoint_times(seconds)
    lanes = math.ceil(math.sqrt(count / 1.5))
    flyers = np.arange(count + 2)
    homes = np.column_stack([-_RANK_M * (flyers // lanes), _LANE_M * (flyers % lanes), np.full(count + 2, 1.8)])
    routes = [_weaving(home, times, np.random.default_rng([seed, 1, k])) for k, home in enumerate(homes)]
    for k, route in enumerate(routes):
        if one_flies and k < count:
            route[:] = route[0]
        route[:, 0] += 0 if one_flies else _CRUISE_M_PER_S * times
    if one_flies:
        low, high = homes[:count].min(axis=0), homes[:count].max(axis=0)
        size_m = max(2.0, 0.4 * (high[1] - low[1]))
        routes[0][:, :3] = _figure_of_eight(times / math.sqrt(size_m / 2), size_m) + (low + high) / 2 + (0, 0, 1.8)
    flights = [WaypointFlight(times, route) for route in routes]
    tracks = World.of(np.empty(0), flights, seconds).tracks
    world = World(_woods(tracks[::3].reshape(-1, 3), rng), tracks)
    return [LidarDrone(k + 1, seed, flights[k], world, view or "full", points, seconds) for k in range(count)]


def corridor(
    count: int, seconds: float, seed: int = 0, view: str | None = None, points: int = 20_000
) -> list[LidarDrone]:
    """Drone 1 flies a figure of eight in a lobby, then down a smooth corridor. The others hover and watch it.

    `view` is the others'. Drone 1's is narrow, so that it sees nothing but the corridor once it is inside.
    """
    _check(count, view)
    rng, times = np.random.default_rng([seed, 0]), _waypoint_times(seconds)
    progress = np.clip((times - _CALIBRATION_S) / max(seconds - _CALIBRATION_S, 20.0), 0, 1)
    route = np.zeros((len(times), 4))
    route[:, :3] = _figure_of_eight(times, 1.2) * np.where(times < _CALIBRATION_S, 1, 0.3)[:, None] + (-5.5, 0, 2.2)
    route[:, 0] += (_CORRIDOR_DEPTH_M + 5.5) * progress
    flights = [WaypointFlight(times, route)]
    for k in range(count - 1):
        sideways = (1 - 2 * (k % 2)) * (0.8 + 1.3 * (k // 2 % 3))
        home = np.array([-10 - 1.5 * (k // 6), sideways, 1.0 + 0.3 * (k // 6)])
        flights.append(WaypointFlight(times, _weaving(home, times, np.random.default_rng([seed, 1, k]), 0.08)))
    world = World.of(_building(rng), flights, seconds)
    views = ["narrow"] + [view or "narrow"] * (count - 1)
    return [LidarDrone(k + 1, seed, flights[k], world, views[k], points, seconds) for k in range(count)]


SCENARIOS: dict[str, Callable[..., list[LidarDrone]]] = {"forest": forest, "corridor": corridor}


def _check(count: int, view: str | None) -> None:
    if not 1 <= count <= MOST_DRONES:
        raise InputError(f"A LiDAR scenario has 1 to {MOST_DRONES} drones, not {count}.")
    if view is not None and view not in VIEWS:
        raise InputError(f"There is no field of view '{view}'. Choose from: {', '.join(VIEWS)}.")


def _waypoint_times(seconds: float) -> Array:
    return np.arange(-3 * _WAYPOINT_S, seconds + 4 * _WAYPOINT_S, _WAYPOINT_S)


def _weaving(home: Array, times: Array, rng: np.random.Generator, scale: float = 1.0) -> Array:
    return np.append(home, 0.0) + scale * rng.uniform(-1, 1, (len(times), 4)) * (0.9, 0.9, 0.45, 0.5)


def _figure_of_eight(times: Array, size_m: float) -> Array:
    angle = 2 * np.pi * times / _CALIBRATION_S
    return np.column_stack([0.7 * size_m * np.sin(2 * angle), size_m * np.sin(angle), 0.2 * np.sin(angle + 1)])


def _woods(flown: Array, rng: np.random.Generator) -> Array:
    """Trunks with crowns, and boulders, clear of the positions flown. Signs hang on some trunks near them."""
    low, high = flown[:, :2].min(axis=0) - 25, flown[:, :2].max(axis=0) + 25
    spots = rng.uniform(low, high, (round(1.3 * _TREES_PER_M2 * np.prod(high - low)), 2))
    clearances = KDTree(flown[:, :2]).query(spots)[0]
    spots, clearances = spots[clearances > 0.9], clearances[clearances > 0.9]
    is_boulder = (rng.random(len(spots)) < 0.25) & (clearances > 1.6)
    trees, count = spots[~is_boulder], np.count_nonzero(~is_boulder)
    radii, heights, crowns = rng.uniform(0.15, 0.4, count), rng.uniform(5, 9, count), rng.uniform(0.6, 1.3, count)
    boulders = rng.uniform(0.3, 0.9, (np.count_nonzero(is_boulder), 3))
    signed = (clearances[~is_boulder] < 5) & (rng.random(count) < 0.3)
    signs = np.column_stack([trees[:, 0] - radii, trees[:, 1], rng.uniform(1.5, 3, count)])[signed]
    return np.concatenate(
        [
            solids(
                np.column_stack([trees, heights / 2]), np.column_stack([radii, radii, heights / 2]), 40, is_round=True
            ),
            solids(np.column_stack([trees, heights]), np.column_stack([crowns] * 3), 60, is_round=True),
            solids(np.column_stack([spots[is_boulder], boulders[:, 2]]), boulders, 50, is_round=False),
            solids(signs, (0.03, 0.15, 0.15), TAPE_REFLECTIVITY, is_round=False),
        ]
    )


def _building(rng: np.random.Generator) -> Array:
    """A lobby at x < 0, with crates and signs, and from it a corridor whose end is out of range."""
    width, top = _CORRIDOR_HALF_WIDTH_M, _CEILING_M
    corners = np.array(
        [
            [(-23, -8, top), (100, 8, top + 1)],
            [(0, width, 0), (100, 8, top)],
            [(0, -8, 0), (100, -width, top)],
            [(-23, 7, 0), (0, 8, top)],
            [(-23, -8, 0), (0, -7, top)],
            [(-23, -8, 0), (-22, 8, top)],
        ]
    )
    crates = rng.uniform(0.3, 0.8, (10, 3))
    spots = np.column_stack([rng.uniform(-20, -1, 10), rng.choice([-1, 1], 10) * rng.uniform(4.8, 6, 10), crates[:, 2]])
    signs = np.array([[0, -3, 2.0], [0, 3.5, 1.5]])
    return np.concatenate(
        [
            solids(corners.mean(axis=1), np.diff(corners, axis=1)[:, 0] / 2, 60, is_round=False),
            solids(spots, crates, 40, is_round=False),
            solids(signs, (0.03, 0.15, 0.15), TAPE_REFLECTIVITY, is_round=False),
        ]
    )

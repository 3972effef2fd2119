"""Errors of a run against ground truth: ATE after a rigid alignment, and relative errors with none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_io.run_folder.loader import DroneRun, Run
from d2swarm_io.run_folder.tum import Poses

# Ground truth has a gap where two poses are further apart than both of these.
_GAP_NS, _GAP_PERIODS = NS_PER_S // 5, 4


class Aligned(NamedTuple):
    """Estimated positions, moved into the frame of the truth."""

    T_truth_estimate: Array
    t_ns: Array
    errors_m: Array


class RelativeErrors(NamedTuple):
    t_ns: Array
    metres: Array
    degrees: Array


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Drones without ground truth or without poses are absent from the tables."""

    odometry: dict[int, Aligned]
    final: dict[int, Aligned]  # each drone aligned by itself
    swarm_final: Aligned | None  # all drones under one alignment
    relative: dict[tuple[int, int], RelativeErrors]  # by observer and teammate
    coverage: float | None  # the share of frames with a teammate's pose, as a mean over the ordered pairs
    scored_shares: dict[int, float]  # of each drone's poses: those for which there is ground truth

    def figures(self) -> dict[str, Any]:
        """Root mean squares, in metres and degrees; None where nothing could be compared."""
        pairs = self.relative.values()
        return {
            "odometry_ate_m": {drone: rms(aligned.errors_m) for drone, aligned in self.odometry.items()},
            "final_ate_m": {drone: rms(aligned.errors_m) for drone, aligned in self.final.items()},
            "swarm_final_ate_m": rms(self.swarm_final.errors_m) if self.swarm_final else None,
            "relative_m": rms(np.concatenate([pair.metres for pair in pairs])) if pairs else None,
            "relative_deg": rms(np.concatenate([pair.degrees for pair in pairs])) if pairs else None,
            "coverage": self.coverage,
            "scored_share": self.scored_shares,
        }


def evaluate(run: Run) -> Evaluation:
    known = [(drone, drone.ground_truth) for drone in run.drones if drone.ground_truth]
    pairs = [(own, other) for own in run.drones for other in run.drones if own is not other]
    relative = {(own.id, other.id): errors for own, other in pairs if (errors := _relative_errors(own, other))}
    shares = [_coverage(own, other) for own, other in pairs]
    return Evaluation(
        {drone.id: aligned for drone, truth in known if (aligned := align([(drone.odometry, truth)]))},
        {drone.id: aligned for drone, truth in known if (aligned := align([(drone.final, truth)]))},
        align([(drone.final, truth) for drone, truth in known]) if len(known) == len(run.drones) else None,
        relative,
        float(np.mean(shares)) if shares else None,
        {drone.id: float(has_truth(truth, t).mean()) for drone, truth in known if len(t := drone.odometry.t_ns)},
    )


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def align(pairs: Sequence[tuple[Poses, Poses]]) -> Aligned | None:
    """One rigid motion for all pairs of estimate and truth (Kabsch). None unless each has three poses to compare."""
    inside = [has_truth(truth, estimate.t_ns) for estimate, truth in pairs]
    if min(rows.sum() for rows in inside) < 3:
        return None
    stamps = [estimate.t_ns[rows] for (estimate, _), rows in zip(pairs, inside, strict=True)]
    estimated = np.vstack([estimate.positions[rows] for (estimate, _), rows in zip(pairs, inside, strict=True)])
    true = np.vstack([poses_at(truth, t_ns)[:, :3, 3] for (_, truth), t_ns in zip(pairs, stamps, strict=True)])
    U, _, Vt = np.linalg.svd((true - true.mean(0)).T @ (estimated - estimated.mean(0)))
    R = U @ np.diag([1.0, 1.0, np.linalg.det(U @ Vt)]) @ Vt
    T = lie.pose(R, true.mean(0) - R @ estimated.mean(0))
    return Aligned(T, np.concatenate(stamps), np.linalg.norm(lie.transform(T, estimated) - true, axis=1))


def poses_at(poses: Poses, t_ns: Array) -> Array:
    """Interpolate at stamps that the poses span."""
    known_ns, rows = np.unique(poses.t_ns, return_index=True)
    known, wanted = (known_ns - known_ns[0]) / NS_PER_S, (t_ns - known_ns[0]) / NS_PER_S
    positions = np.column_stack([np.interp(wanted, known, axis) for axis in poses.positions[rows].T])
    return lie.pose(Slerp(known, Rotation.from_matrix(poses.T[rows, :3, :3]))(wanted).as_matrix(), positions)


def has_truth(truth: Poses, t_ns: Array) -> Array:
    """Which stamps can be scored: those that the truth spans, outside its gaps."""
    known_ns = np.unique(truth.t_ns)
    is_bridged = np.concatenate([[False], ~gaps(known_ns), [False]])
    return is_bridged[known_ns.searchsorted(t_ns)] | np.isin(t_ns, known_ns)


def gaps(t_ns: Array) -> Array:
    """Which steps between rising stamps are too long to interpolate."""
    steps_ns = np.diff(t_ns)
    return steps_ns > max(_GAP_NS, _GAP_PERIODS * np.median(steps_ns) if len(steps_ns) else 0)


def _within(poses: Poses, t_ns: Array) -> Array:
    return (t_ns >= poses.t_ns.min()) & (t_ns <= poses.t_ns.max())


def _estimates(own: DroneRun, other: DroneRun, covers: Callable[[Poses, Array], Array]) -> Poses:
    """Own estimates of the other drone. If both have ground truth, only at the instants that each truth `covers`."""
    t_ns, T = own.teammates.get(other.id) or (np.empty(0, np.int64), np.empty((0, 4, 4)))
    rows = np.ones(len(t_ns), bool)
    if own.ground_truth and other.ground_truth:
        rows = covers(own.ground_truth, t_ns) & covers(other.ground_truth, t_ns + own.offset_ns - other.offset_ns)
    return Poses(t_ns[rows], T[rows])


def _coverage(own: DroneRun, other: DroneRun) -> float:
    return min(1.0, len(_estimates(own, other, _within).t_ns) / max(1, len(own.odometry.t_ns)))


def _relative_errors(own: DroneRun, other: DroneRun) -> RelativeErrors | None:
    t_ns, estimated = _estimates(own, other, has_truth)
    if not (own.ground_truth and other.ground_truth and len(t_ns)):
        return None
    T_world_other = poses_at(other.ground_truth, t_ns + own.offset_ns - other.offset_ns)
    errors = lie.inverse(T_world_other) @ poses_at(own.ground_truth, t_ns) @ estimated
    angles = Rotation.from_matrix(errors[:, :3, :3]).magnitude()
    return RelativeErrors(t_ns, np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(angles))

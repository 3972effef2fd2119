"""FS-VIP: a subgraph as independent relative factors that claim no more than it knows (Sect. III-B.4 to III-B.6)."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, eigvalsh

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.messages.packets import SparseFactors, Subgraph
from d2swarm_map.packets.adjustment import Adjustment
from d2swarm_map.packets.quantities import hats, pack_covariances, times

_LANDMARKS = 60
_LANDMARK_SLACK = 10.0  # landmarks bear most of the cost of ignoring correlations, since the map rests on the steps
_ROUNDING_MARGIN = 1.001  # covariances travel in single precision


def summarise(subgraph: Subgraph, keyframes: Array) -> SparseFactors:
    """The packet that keeps these rows of the keyframes, the first and last among them."""
    adjustment = Adjustment(subgraph)
    most_seen = np.argsort(-adjustment.subgraph.seen.sum(axis=(1, 2), dtype=int), kind="stable")[:_LANDMARKS]
    return _sparsify(adjustment, keyframes, most_seen)


def reestimate(subgraph: Subgraph) -> SparseFactors:
    """What the receiver makes of an MKCS-VIP packet. Its landmarks are no factors, so they weaken no step."""
    adjustment, keyframes = Adjustment(subgraph), np.arange(len(subgraph.keyframe_ids))
    anchors, landmarks = _anchored(adjustment, keyframes, np.arange(len(adjustment.points)))
    steps = _sparsify(adjustment, keyframes, np.zeros(0, int))
    return replace(steps, anchors=anchors, landmarks=landmarks, landmark_roots=np.zeros((len(anchors), 6), np.float32))


def _sparsify(adjustment: Adjustment, keyframes: Array, landmarks: Array) -> SparseFactors:
    T = lie.pose(adjustment.states.R, adjustment.states.positions)[keyframes]
    anchors, points = _anchored(adjustment, keyframes, landmarks)
    J = relative_jacobian(T, anchors, adjustment.points[landmarks])
    dense = J @ adjustment.covariance(keyframes, landmarks) @ J.T
    split = 6 * (len(keyframes) - 1)
    of_steps = _diagonal_blocks(dense[:split, :split], 6)  # Eq. 9
    of_points = _diagonal_blocks(dense[split:, split:], 3) * _LANDMARK_SLACK
    scale = _ROUNDING_MARGIN * eigvalsh(dense, block_diag(*of_steps, *of_points))[-1]  # the constraint of Eq. 6
    return SparseFactors(
        session=adjustment.subgraph.session,
        keyframe_ids=adjustment.subgraph.keyframe_ids[keyframes],
        T_odom_imu=T,
        step_roots=pack_covariances(scale * of_steps),
        anchors=anchors,
        landmarks=points,
        landmark_roots=pack_covariances(scale * of_points),
    )


def relative_jacobian(T: Array, anchors: Array, points: Array) -> Array:
    """Eq. 7: of the steps and the anchored landmarks, to the keyframes' turns and shifts and to the landmarks."""
    Rt, p, steps, rows = T[:, :3, :3].swapaxes(1, 2), T[:, :3, 3], np.arange(len(T) - 1), np.arange(len(points))
    of_steps, of_points = np.zeros((len(steps), 6, len(T), 6)), np.zeros((len(points), 3, len(T), 6))
    of_steps[steps, :3, steps + 1, :3] = of_steps[steps, 3:, steps + 1, 3:] = Rt[1:]
    of_steps[steps, :3, steps, :3] = of_steps[steps, 3:, steps, 3:] = -Rt[1:]
    of_steps[steps, 3:, steps, :3] = Rt[1:] @ hats(np.diff(p, axis=0))
    of_points[rows, :, anchors, :3], of_points[rows, :, anchors, 3:] = (
        Rt[anchors] @ hats(points - p[anchors]),
        -Rt[anchors],
    )
    by_poses = np.vstack([part.reshape(-1, 6 * len(T)) for part in (of_steps, of_points)])
    return np.hstack([by_poses, block_diag(np.zeros((6 * len(steps), 0)), *Rt[anchors])])


def _anchored(adjustment: Adjustment, keyframes: Array, landmarks: Array) -> tuple[Array, Array]:
    """Each landmark in the frame of the kept keyframe that is nearest to the middle of its track."""
    seen, states = adjustment.subgraph.seen[landmarks].sum(axis=1), adjustment.states
    middles = seen @ np.arange(seen.shape[1]) / seen.sum(axis=1)
    anchors = np.abs(middles[:, None] - keyframes).argmin(axis=1)
    points = times(
        states.R[keyframes[anchors]].swapaxes(1, 2), adjustment.points[landmarks] - states.positions[keyframes[anchors]]
    )
    return anchors.astype(np.uint8), points.astype(np.float32)


def _diagonal_blocks(matrix: Array, size: int) -> Array:
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]

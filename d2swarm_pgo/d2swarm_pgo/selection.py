"""Which measurements to believe, in a linear Gaussian problem: the set with the least χ² plus prices of the rest.

This is truncated least squares. Graduated non-convexity judges each measurement by its own residual, and so stays with
a group of wrong ones that has bent the estimate. Here each is judged by its innovation given the others, and whole
groups are exchanged, as in the partitioning of Kernighan and Lin.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from d2swarm_core.arrays import Array

_DEPTH = 10  # flips in one exchange
_MOST_TRIALS = 12  # of rejected measurements, the dearest first
_MOST_EXCHANGES = 12


def select(covariance: Array, residuals: Array, prices: Array, start: Array | None = None) -> Array:
    """A mask of the inliers. `covariance` is the joint one of all rows of `residuals`, which have six entries each."""
    accepted = _greedy(covariance, residuals, prices) if start is None else start
    best, least = accepted, np.inf
    for _ in range(_MOST_EXCHANGES):
        swept, innovations, chi2 = _sweep(covariance, residuals, accepted)
        if (cost := chi2 + prices[~accepted].sum()) >= least:
            break
        best, least = accepted, cost
        if not (flips := _exchange(swept, innovations, np.where(accepted, prices, -prices))):
            break
        accepted = accepted.copy()
        accepted[flips] ^= True
    return best


class _Flips:
    """Takes measurements in or out, each once, at the cost of one block column of a Schur complement."""

    def __init__(self, swept: Array, innovations: Array, most: int) -> None:
        count = len(innovations)
        self._swept, self._innovations = swept, innovations.copy()
        self._blocks = swept.reshape(count, 6, count, 6)[np.arange(count), :, np.arange(count)]
        self._columns, self._gains = np.empty((2, 6 * most, 6 * count))
        self.done: list[int] = []

    def chi2_changes(self, rows: Array) -> Array:
        innovations = self._innovations[rows]
        return np.einsum("ni,ni->n", innovations, np.linalg.solve(self._blocks[rows], innovations[..., None])[..., 0])

    def flip(self, row: int) -> None:
        used, own = 6 * len(self.done), slice(6 * row, 6 * row + 6)
        column = self._swept[own] - self._gains[:used, own].T @ self._columns[:used]
        gain = np.linalg.inv(self._blocks[row]) @ column
        self._innovations -= (self._innovations[row] @ gain).reshape(-1, 6)
        self._blocks -= column.reshape(6, -1, 6).transpose(1, 2, 0) @ gain.reshape(6, -1, 6).transpose(1, 0, 2)
        self._columns[used : used + 6], self._gains[used : used + 6] = column, gain
        self.done.append(row)


def _greedy(covariance: Array, residuals: Array, prices: Array) -> Array:
    flips = _Flips(covariance, residuals, len(prices))
    for row in np.argsort(-prices, kind="stable"):
        if flips.chi2_changes(row[None])[0] < prices[row]:
            flips.flip(row)
    return np.isin(np.arange(len(prices)), flips.done)


def _sweep(covariance: Array, residuals: Array, accepted: Array) -> tuple[Array, Array, float]:
    """The sweep operator, on the accepted rows. Then e·M⁻¹·e of any row is what flipping it adds to χ²."""
    inside, outside = (np.flatnonzero(np.repeat(mask, 6)) for mask in (accepted, ~accepted))
    augmented = np.column_stack([covariance[:, outside], residuals.ravel()])
    L = cholesky(covariance[inside][:, inside], lower=True)
    whitened = solve_triangular(L, augmented[inside], lower=True)
    L_inverse = solve_triangular(L, np.eye(len(L)), lower=True)
    augmented[outside] -= whitened[:, :-1].T @ whitened
    augmented[inside] = L_inverse.T @ whitened
    swept = np.empty_like(covariance)
    swept[np.ix_(inside, inside)] = -(L_inverse.T @ L_inverse)
    swept[:, outside], swept[outside] = augmented[:, :-1], augmented[:, :-1].T
    return swept, augmented[:, -1].reshape(-1, 6), float(whitened[:, -1] @ whitened[:, -1])


def _exchange(swept: Array, innovations: Array, price_changes: Array) -> list[int]:
    """Flips that lower the cost: the best one by one, or else those that follow from forcing a rejected row in."""
    dearest = np.argsort(price_changes, kind="stable")[: min(_MOST_TRIALS, np.count_nonzero(price_changes < 0))]
    for forced in (None, *dearest.tolist()):
        flips, left = _Flips(swept, innovations, _DEPTH), np.arange(len(innovations))
        totals = [0.0]
        while len(left) and len(flips.done) < _DEPTH:
            changes = flips.chi2_changes(left) + price_changes[left]
            choice = forced if forced is not None and not flips.done else int(np.argmin(changes))
            if changes[choice] > 0 and (forced is None or min(totals) < 0):
                break
            totals.append(totals[-1] + changes[choice])
            flips.flip(left[choice])
            left = np.delete(left, choice)
        if min(totals) < -1e-3:
            return flips.done[: np.argmin(totals)]
    return []

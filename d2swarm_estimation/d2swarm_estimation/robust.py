"""Robust losses, as the weights of iteratively reweighted least squares. For arrays, and for numbers in kernels.

Each takes χ², the squared norm of a whitened residual, and the χ² at which the loss departs from a square. A weight
multiplies the residual's information: it is the slope of the loss over χ².
"""

from typing import Any

import numpy as np

from d2swarm_core.arrays import formula


@formula
def huber_weight(chi2: Any, scale_chi2: Any) -> Any:
    """1 up to the scale. The loss is convex, so an outlier keeps a bounded influence: gate as well."""
    return np.sqrt(scale_chi2 / np.maximum(chi2, scale_chi2))


@formula
def cauchy_weight(chi2: Any, scale_chi2: Any) -> Any:
    """One half at the scale. A gross outlier's influence vanishes, so it suits data that nothing has gated."""
    return 1 / (1 + chi2 / scale_chi2)


@formula
def cauchy_loss(chi2: Any, scale_chi2: Any) -> Any:
    """What stands for χ² in the cost."""
    return scale_chi2 * np.log1p(chi2 / scale_chi2)

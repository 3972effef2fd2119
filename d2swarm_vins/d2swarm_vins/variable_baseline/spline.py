"""The cubic Z-spline. It passes through its knots, so keyframe poses serve as they are."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from d2swarm_core.arrays import Array


def z_spline_weights(knots_s: Array, times_s: Array) -> Array:
    """Weights (times, knots) that interpolate values given at three or more knots, which may be unevenly spaced.

    Its slope at a knot is that of the parabola through the knot and its neighbours. With even spacing that is Eq. 15.
    """
    values = np.eye(len(knots_s))
    return CubicHermiteSpline(knots_s, values, np.gradient(values, knots_s, axis=0, edge_order=2))(times_s)

"""Helpers for tests of any package."""

import os

import numpy as np
import pytest


def unavailable(reason):
    """Skip a test whose data or ROS 2 is absent. CI must have both, so there it fails."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def numeric_jacobian(function, size, step=1e-6):
    """Central differences of function(delta) at delta = 0."""
    return np.column_stack([(function(delta) - function(-delta)) / (2 * step) for delta in step * np.eye(size)])

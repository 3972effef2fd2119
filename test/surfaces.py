"""True surfaces, for tests and benchmarks of the dense map."""

import numpy as np


def distances_to_boxes(points, boxes):
    """From each point to the nearest face of boxes that are given by their lowest and highest corners."""
    beyond = np.maximum(boxes[:, 0] - points[:, None], points[:, None] - boxes[:, 1])
    return np.abs(np.linalg.norm(np.maximum(beyond, 0), axis=2) + np.minimum(beyond.max(axis=2), 0)).min(axis=1)

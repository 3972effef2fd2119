"""The depth of a new landmark, by casting its ray into the LiDAR's map, as in FAST-LIVO2."""

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_lio.mapping.plane_map import PlaneMap

_STEP_M = 0.4
_RANGES_M = np.arange(0.6, 25.0, _STEP_M)
_SPACING = 0.08  # between a scan's points, as a share of their range
_GRAZING_COSINE = 0.07
_SIGMA_SHARE, _GRAZING_SIGMA_SHARE = 0.02, 0.005


def inverse_depths(surfaces: PlaneMap, scan: Array, centres: Array, directions: Array) -> tuple[Array, Array]:
    """Of the plane along each ray, and their sigmas. Both are 0 where there is none.

    A voxel that holds slivers of two surfaces can fit a plane through the air, so a point of the scan must be near.
    """
    samples = centres[:, None] + _RANGES_M[:, None] * directions[:, None]
    planes = surfaces.planes_at(samples.reshape(-1, 3), _STEP_M / 3).reshape(len(centres), len(_RANGES_M), 5)
    incidences = (planes[..., :3] @ directions[..., None])[..., 0]
    heights = -(planes[..., :3] @ centres[..., None])[..., 0] - planes[..., 3]
    is_hit = np.abs(heights - incidences * _RANGES_M) < _STEP_M * np.abs(incidences)
    first = np.arange(len(centres)), is_hit.argmax(axis=1)
    steepness = np.abs(incidences[first])
    # Planes reach beyond the edges of their surfaces, so a ray that meets two may pass the first.
    is_alone = np.where(is_hit, _RANGES_M, 0.0).max(axis=1) - _RANGES_M[first[1]] < 2 * _STEP_M
    is_known = is_hit[first] & is_alone & (steepness > _GRAZING_COSINE)
    hits = samples[first]
    gaps_m2 = ((scan**2).sum(axis=1) - 2 * hits @ scan.T).min(axis=1, initial=np.inf) + (hits**2).sum(axis=1)
    is_known &= gaps_m2 < (_STEP_M + _SPACING * _RANGES_M[first[1]]) ** 2
    found = np.divide(incidences[first], heights[first], out=np.zeros(len(centres)), where=is_known)
    return found, found * (_SIGMA_SHARE + _GRAZING_SIGMA_SHARE / np.maximum(steepness, _GRAZING_COSINE))

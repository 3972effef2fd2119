"""Paints the surfaces of a world: panels of overlapping shapes, rich in corners, no two alike."""

import string

import cv2
import numpy as np

from d2swarm_core.arrays import Array

ATLAS_PX = 4096
PX_PER_M = 128
_PANEL_PX = 256
_LETTERS = list(string.ascii_uppercase + string.digits)


def paint_atlas(rng: np.random.Generator) -> Array:
    rows = [np.hstack([_panel(rng) for _ in range(0, ATLAS_PX, _PANEL_PX)]) for _ in range(0, ATLAS_PX, _PANEL_PX)]
    grain = cv2.resize(rng.integers(0, 256, (ATLAS_PX // 6,) * 2, np.uint8), (ATLAS_PX,) * 2)
    return cv2.addWeighted(np.vstack(rows), 0.88, grain, 0.12, 0)


def _panel(rng: np.random.Generator) -> Array:
    """Each has its own brightness, slant and mix of shapes, so that places differ as wholes too."""
    shade, slant, mix = rng.uniform(70, 190), rng.uniform(0, 90), rng.dirichlet(np.full(4, 0.5))
    panel = np.full((_PANEL_PX, _PANEL_PX), shade, np.uint8)
    sizes = np.sort(rng.uniform(9, 16) / np.sqrt(rng.uniform(0.015, 1, 70)))[::-1]  # small ones lie on large ones
    for size, kind in zip(sizes, rng.choice(4, len(sizes), p=mix), strict=True):
        centre, grey = rng.uniform(0, _PANEL_PX, 2), float(np.clip(shade + rng.uniform(-110, 110), 10, 245))
        box = (tuple(centre), (size, size * rng.uniform(0.4, 1.6)), slant + rng.normal(0, 8))
        if kind == 0:
            cv2.fillConvexPoly(panel, cv2.boxPoints(box).astype(np.int32), grey, cv2.LINE_AA)
        elif kind == 1:
            cv2.fillPoly(panel, [(centre + size * rng.uniform(-1, 1, (3, 2))).astype(np.int32)], grey, cv2.LINE_AA)
        elif kind == 2:
            cv2.ellipse(panel, box, grey, cv2.FILLED, cv2.LINE_AA)
        else:
            word, corner = "".join(rng.choice(_LETTERS, 2)), (int(centre[0] - size), int(centre[1]))
            cv2.putText(panel, word, corner, cv2.FONT_HERSHEY_SIMPLEX, size / 22, grey, int(size / 9) + 1, cv2.LINE_AA)
    return panel

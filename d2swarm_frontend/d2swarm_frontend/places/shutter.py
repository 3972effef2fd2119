"""A rolling shutter, as a lens that gives every ray as it was when the middle row was exposed."""

from dataclasses import dataclass

from d2swarm_core.arrays import Array, normalised
from d2swarm_core.lenses import Lens
from d2swarm_frontend.places.views import cross


@dataclass(frozen=True, eq=False)
class RollingLens:
    """The motion is the camera's over the whole readout, in its own frame."""

    lens: Lens
    height: int
    turn: Array  # radians
    shift: Array  # over the scene's typical range. It is a few millimetres, so each point's own range matters little

    def project(self, bearings: Array) -> Array:
        bearings = normalised(bearings)
        pixels = self.lens.project(bearings)
        for _ in range(2):
            pixels = self.lens.project(bearings - self._flow(bearings, pixels))
        return pixels

    def unproject(self, pixels: Array) -> Array:
        bearings = self.lens.unproject(pixels)
        return normalised(bearings + self._flow(bearings, pixels))

    def _flow(self, bearings: Array, pixels: Array) -> Array:
        return (pixels[:, 1:] / (self.height - 1) - 0.5) * (cross(self.turn, bearings) + self.shift)

"""What is wrong with a camera's images, when features cannot be followed in them."""

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_estimation.health import Fault
from d2swarm_estimation.imu import ImuBuffer

FROZEN = Fault("frozen_image", "the image is frozen: the camera repeats one picture")
MISSING = Fault("no_images", "the camera's images are missing")
_DARK, _BRIGHT, _FLAT = 20.0, 235.0, 4.0  # grey levels: mean, mean, spread
_PLAIN = 3.0  # the mean of the Laplacian's size
_BLURRING_TURN_RATE = 2.0  # rad/s
_QUIET_NS = NS_PER_S // 4
_QUIET_SPREADS = np.repeat([0.01, 0.1], 3)  # rad/s, m/s²


def diagnose(small_image: Array, turn_rate: float) -> Fault:
    """The likeliest reason why an image has given few tracks."""
    if (mean := small_image.mean()) < _DARK:
        return Fault("dark_image", "the image is dark: the lens is covered, or there is no light")
    if mean > _BRIGHT:
        return Fault("bright_image", "the image is overexposed")
    if small_image.std() < _FLAT:
        return Fault("blank_image", "the image is blank: the lens is covered, or close to a plain surface")
    if turn_rate > _BLURRING_TURN_RATE:
        return Fault("blur", f"the camera turns at {np.degrees(turn_rate):.0f}°/s, which blurs the image")
    if np.abs(cv2.Laplacian(small_image, cv2.CV_16S)).mean() < _PLAIN:
        return Fault("plain_scene", "the image has no texture: the scene is plain, or the lens is covered or fogged")
    return Fault("untrackable", "the image has texture, but that cannot be followed: it flickers, or is blurred")


class RepeatDetector:
    """Finds the images that a driver has sent before, under a new stamp."""

    def __init__(self, imu: ImuBuffer) -> None:
        self._imu = imu
        self._last = b""
        self.fresh_ns = 0  # the stamp of the last image that was no repeat

    def is_repeat(self, image: Array, t_ns: int) -> bool:
        """A black image is dark rather than frozen, and a simulator's camera at rest rightly repeats itself."""
        before, self._last = self._last, (sampled := image[::8, ::8]).tobytes()
        if self._last == before and sampled.min() < sampled.max():
            readings = self._imu.between(t_ns - _QUIET_NS, t_ns)[0]
            if len(readings) > 1 and (readings.std(axis=0) > _QUIET_SPREADS).any():
                return True
        self.fresh_ns = t_ns
        return False

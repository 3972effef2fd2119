"""Gathers the cameras' images into one set for each exposure."""

from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.messages.sensors import Images
from d2swarm_core.rig import Camera
from d2swarm_io.streams.faults import Faults, seconds
from d2swarm_io.streams.images import ImageDecoder
from d2swarm_io.streams.stamps import StampGuard

SYNC_TOLERANCE_NS = 5_000_000  # stamps this near are one exposure beyond doubt
_PAIRED_SHARE, _LONGEST_PERIOD_NS, _USUAL_PERIOD_NS = 0.45, 100_000_000, 50_000_000
STAMPS_DIFFER = "stamps differ"
_MISSES_OF_A_DROPOUT = 5


@dataclass
class _Exposure:
    stamps_ns: dict[int, int]  # by camera
    images: list[Array | None]

    @property
    def t_ns(self) -> int:
        return self.stamps_ns[min(self.stamps_ns)]


def pairing_tolerance_ns(period_ns: int) -> int:
    """Images of two cameras are one exposure when no other pairing is nearer. The period is 0 while it is unknown."""
    return max(SYNC_TOLERANCE_NS, round(_PAIRED_SHARE * min(period_ns or _USUAL_PERIOD_NS, _LONGEST_PERIOD_NS)))


def scaled_to(image: Array, cameras: tuple[Camera, ...], index: int) -> tuple[tuple[Camera, ...], str]:
    """The cameras, fitted to an image of stream `index` that was scaled since the calibration, and a warning if so.

    Cameras of that one's size are taken to be scaled alike. An image of another shape was cropped, and changes nothing.
    """
    height, given = image.shape[0], cameras[index]
    scale = height / given.height
    widths = [image.shape[1], *([image.shape[1] // len(cameras)] if index == 0 else [])]
    width = next((width for width in widths if abs(width - scale * given.width) <= max(scale, 1)), 0)
    if scale == 1 or width < 16:
        return cameras, ""
    size = given.width, given.height
    fitted = tuple(_resized(each, width, height) if (each.width, each.height) == size else each for each in cameras)
    return fitted, (
        f"cam{index}'s images are {width}x{height}, and its calibration is {given.width}x{given.height}. They have one "
        "shape, so they are taken as scaled, not cropped, and the intrinsics are scaled too."
    )


def _resized(camera: Camera, width: int, height: int) -> Camera:
    lens, x, y = camera.lens, width / camera.width, height / camera.height
    # A pixel's centre is its coordinate, so the image's corner is at -0.5.
    lens = replace(lens, fx=x * lens.fx, fy=y * lens.fy, cx=x * (lens.cx + 0.5) - 0.5, cy=y * (lens.cy + 0.5) - 0.5)
    mask = None if camera.mask is None else cv2.resize(camera.mask, (width, height), interpolation=cv2.INTER_NEAREST)
    return replace(camera, lens=lens, width=width, height=height, mask=mask)


def split_image(image: Array, cameras: tuple[Camera, ...], index: int) -> dict[int, Array]:
    """Each camera's part of the image of stream `index`. The first stream may hold all cameras side by side."""
    camera = cameras[index]
    if image.shape == (camera.height, camera.width):
        return {index: image}
    if index == 0 and all(image.shape == (each.height, each.width * len(cameras)) for each in cameras):
        return dict(enumerate(map(np.ascontiguousarray, np.hsplit(image, len(cameras)))))
    raise InputError(f"it is {image.shape[1]}x{image.shape[0]}, and its calibration is {camera.width}x{camera.height}")


class CameraSynchroniser:
    """A set passes as soon as it is whole. It waits at most `max_wait_ns`, in stamps, for a camera that is alive."""

    def __init__(
        self, cameras: tuple[Camera, ...], faults: Faults, max_wait_ns: int = 150_000_000, is_strict: bool = False
    ) -> None:
        self._is_strict = is_strict
        self._cameras, self._faults, self._max_wait_ns = cameras, faults, max_wait_ns
        self._stamps = [StampGuard[dict[int, Array]](f"cam{index}", faults) for index in range(len(cameras))]
        self._decoder = ImageDecoder()  # one for all, so that 16-bit images are scaled alike
        self._newest_ns = [-1] * len(cameras)
        self._misses = [0] * len(cameras)
        self._open: list[_Exposure] = []
        self._passed = _Exposure({0: -(2**62)}, [])

    def add(self, index: int, t_ns: int, source: Any) -> list[Images]:
        """Take what `ImageDecoder.decode` takes, from camera `index`; return the sets that are ready."""
        try:
            parts = split_image(self._decoder.decode(source), self._cameras, index)
        except InputError as error:
            self._note(index, "unreadable image", f"the image at {seconds(t_ns)} is skipped: {error}")
            return []
        for passed_ns, passed in self._stamps[index].add(t_ns, parts):
            for camera, image in passed.items():
                self._place(camera, passed_ns, image)
        return self._release(everything=False)

    def finish(self) -> list[Images]:
        return self._release(everything=True)

    def _place(self, index: int, t_ns: int, image: Array) -> None:
        self._newest_ns[index] = t_ns
        if self._misses[index] >= _MISSES_OF_A_DROPOUT:
            self._misses[index] = 0
        near_ns = self._near_ns(index)
        if t_ns <= self._passed.t_ns + (SYNC_TOLERANCE_NS if index in self._passed.stamps_ns else near_ns):
            self._note(index, "late image", f"the image at {seconds(t_ns)} came too late for its set; skipped")
            return
        free = (each for each in self._open if index not in each.stamps_ns and abs(each.t_ns - t_ns) <= near_ns)
        exposure = next(free, None)
        if exposure is None:
            exposure = _Exposure({}, [None] * len(self._cameras))
            self._open.append(exposure)
        exposure.stamps_ns[index], exposure.images[index] = t_ns, image
        self._open.sort(key=lambda each: each.t_ns)

    def _near_ns(self, index: int) -> int:
        return SYNC_TOLERANCE_NS if self._is_strict else pairing_tolerance_ns(self._stamps[index].period_ns)

    def _release(self, everything: bool) -> list[Images]:
        ready = []
        while self._open and (everything or not self._is_worth_waiting(self._open[0])):
            exposure = self._open.pop(0)
            if exposure.t_ns > self._passed.t_ns and not self._is_out_of_step(exposure):
                self._count_misses(exposure)
                self._compare_stamps(exposure)
                self._passed = exposure
                ready.append(Images(exposure.t_ns, tuple(exposure.images)))
        return ready

    def _compare_stamps(self, exposure: _Exposure) -> None:
        for index, t_ns in exposure.stamps_ns.items():
            if abs(lag_ns := t_ns - exposure.t_ns) > SYNC_TOLERANCE_NS:
                text = f"its stamp is {lag_ns / 1e6:+.0f} ms from cam{min(exposure.stamps_ns)}'s; taken as one exposure"
                self._note(index, STAMPS_DIFFER, text)

    def _is_worth_waiting(self, exposure: _Exposure) -> bool:
        return self._open[-1].t_ns - exposure.t_ns < self._max_wait_ns and any(
            image is None and newest_ns < exposure.t_ns and misses < _MISSES_OF_A_DROPOUT
            for image, newest_ns, misses in zip(exposure.images, self._newest_ns, self._misses, strict=True)
        )

    def _is_out_of_step(self, exposure: _Exposure) -> bool:
        """Whether it falls between two exposures of the first camera, rather than in the place of a missing one."""
        index, lag_ns = min(exposure.stamps_ns), exposure.t_ns - self._passed.t_ns
        if index == 0 or lag_ns > self._stamps[index].period_ns - self._near_ns(index):
            return False
        self._note(index, "out of step", f"its images are {lag_ns / 1e6:.0f} ms after cam0's, not with them; skipped")
        return True

    def _count_misses(self, exposure: _Exposure) -> None:
        for index, image in enumerate(exposure.images):
            self._misses[index] = self._misses[index] + 1 if image is None else 0
            if image is None:
                self._note(index, "missing image", f"there is no image for {seconds(exposure.t_ns)}")
            if self._misses[index] == _MISSES_OF_A_DROPOUT:
                self._note(index, "dropout", f"it dropped out before {seconds(exposure.t_ns)}; the others go on")

    def _note(self, index: int, kind: str, text: str) -> None:
        self._faults.note(f"cam{index}: {kind}", f"cam{index}: {text}.")

"""An ONNX model that takes one image, and the upright view of a camera that it is shown."""

from pathlib import Path

import cv2
import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_frontend.places.views import View, tangents

_PROVIDERS = ("CUDAExecutionProvider", "MIGraphXExecutionProvider", "CoreMLExecutionProvider", "CPUExecutionProvider")
_GRID = 8  # the view's map is computed at every eighth pixel
_OUTSIDE = -1e4


class Network:
    """Checks the model's input. Its user checks `blank_outputs`, and raises `refusal` if they do not suit."""

    def __init__(self, kind: str, setting: str, file: str, expected: str, size: tuple[int, int]) -> None:
        """`size`, a height and a width, is used where the model leaves them open."""
        import onnxruntime  # slow, and large in memory

        self._where = f"places.{setting}"
        self._advice = f"{kind} needs an ONNX model with {expected}. `d2swarm model --help` says how to get one."
        self._path = Path(file).expanduser()
        if not self._path.is_file():
            raise self.refusal(f"there is no file {self._path}" if file else "no file is named")
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        providers = [name for name in _PROVIDERS if name in onnxruntime.get_available_providers()]
        try:
            self._session = onnxruntime.InferenceSession(self._path, options, providers)
        except Exception as error:  # onnxruntime's errors have no other base in common
            raise self.refusal(f"{self._path} cannot be loaded ({str(error).rpartition(':')[2].strip()})") from None

        inputs = self._session.get_inputs()
        shape = inputs[0].shape if len(inputs) == 1 and inputs[0].type == "tensor(float)" else []
        if len(shape) != 4 or not {shape[1], shape[3]} & {1, 3}:
            raise self.refusal(f"{self._path} takes " + ", ".join(f"{one.type} {one.shape}" for one in inputs))
        self.channels_last = shape[1] not in (1, 3)
        self._channels, sides = (shape[3], shape[1:3]) if self.channels_last else (shape[1], shape[2:])
        self.height, self.width = (
            side if isinstance(side, int) else our for side, our in zip(sides, size, strict=True)
        )
        try:
            self.blank_outputs = self.run(np.zeros((self.height, self.width, 1), np.float32))
        except Exception:
            raise self.refusal(f"{self._path} fails on an image of {self.height}x{self.width}") from None

    def run(self, image: Array) -> list[Array]:
        """The image has one channel, or as many as the model, on its last axis."""
        batch = np.broadcast_to(image, (1, self.height, self.width, self._channels))
        batch = np.ascontiguousarray(batch if self.channels_last else batch.transpose(0, 3, 1, 2), np.float32)
        return self._session.run(None, {self._session.get_inputs()[0].name: batch})

    def refusal(self, problem: str | None = None) -> InputError:
        if problem is None:
            problem = f"{self._path} gives " + ", ".join(str(np.shape(output)) for output in self.blank_outputs)
        return InputError(f"{self._where}: {problem}. {self._advice}")


class UprightView:
    """The paper's cylindrical reprojection (Sect. V-A), rolled so that up is up: networks know only such images."""

    def __init__(self, view: View, up: Array, height: int, width: int) -> None:
        self._view, self._height, self._width = view, height, width
        self.pixels_per_radian = min(view.pixels_per_radian, np.sqrt(height * width / view.owned_steradians))
        forward = np.array([0.0, 0.0, 1.0])
        self._axes = np.array([*tangents(forward, -up), forward])

    def render(self, image: Array) -> Array:
        """Grey levels from 0 to 1, with one channel."""
        columns, rows = -(-self._width // _GRID) + 2, -(-self._height // _GRID) + 2
        grid = (np.mgrid[0:columns, 0:rows].T.reshape(-1, 2) - 0.5) * _GRID - 0.5
        coarse = np.nan_to_num(self._view.lens.project(self.bearings(grid)), nan=_OUTSIDE).astype(np.float32)
        sources = cv2.resize(coarse.reshape(rows, columns, 2), None, fx=_GRID, fy=_GRID)[_GRID:, _GRID:]
        if (shrink := self._view.pixels_per_radian / self.pixels_per_radian) > 1.3:
            image = cv2.GaussianBlur(image, (0, 0), 0.4 * shrink)
        sources = sources[: self._height, : self._width]
        upright = cv2.remap(image, sources, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        return upright[:, :, None] / np.float32(255)

    def bearings(self, pixels: Array) -> Array:
        """In the camera's frame."""
        around, down = ((pixels - ((self._width - 1) / 2, (self._height - 1) / 2)) / self.pixels_per_radian).T
        return (np.column_stack([np.sin(around), down, np.cos(around)]) / np.hypot(down, 1)[:, None]) @ self._axes

"""Gets learned extractors from their publishers, and converts them to ONNX. Only this needs PyTorch."""

import importlib.util
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from d2swarm_core.errors import InputError

_SUPERPOINT = "https://github.com/magicleap/SuperPointPretrainedNetwork"
_XFEAT, _XFEAT_COMMIT = "verlab/accelerated_features", "e92685f57f8318b18725c5c8c0bd28c7fe188d9a"
_DINOV2 = "facebook/dinov2-small"


@dataclass(frozen=True)
class Model:
    setting: str
    publisher: str
    licence: str
    packages: tuple[str, ...]  # besides torch and onnx
    input_shape: tuple[int, ...]
    load: Callable[[Path | None], Any]  # a torch module, from a clone or else from the publisher


def _xfeat(source: Path | None) -> Any:
    import torch

    if source is None:
        return torch.hub.load(f"{_XFEAT}:{_XFEAT_COMMIT}", "XFeat", trust_repo=True, skip_validation=True).net
    network = torch.hub.load(str(source), "XFeat", source="local", pretrained=False).net
    network.load_state_dict(torch.load(source / "weights/xfeat.pt", "cpu", weights_only=True))
    return network


def _superpoint(source: Path | None) -> Any:
    import torch

    if source is None:
        url = f"{_SUPERPOINT}/raw/master/superpoint_v1.pth"
        weights = torch.hub.load_state_dict_from_url(url, map_location="cpu", weights_only=True)
    else:
        weights = torch.load(source / "superpoint_v1.pth", "cpu", weights_only=True)

    def layer(name: str, x: Any) -> Any:
        filters = weights[f"conv{name}.weight"]
        return torch.conv2d(x, filters, weights[f"conv{name}.bias"], padding=filters.shape[-1] // 2)

    class SuperPoint(torch.nn.Module):
        def forward(self, x: Any) -> Any:
            for stage in "1234":
                x = x if stage == "1" else torch.max_pool2d(x, 2)
                x = layer(f"{stage}b", layer(f"{stage}a", x).relu()).relu()
            return tuple(layer(f"{head}b", layer(f"{head}a", x).relu()) for head in "PD")

    return SuperPoint()


def _dinov2(source: Path | None) -> Any:
    import torch
    from transformers import Dinov2Model

    class Tokens(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.model = Dinov2Model.from_pretrained(source or _DINOV2, attn_implementation="eager")

        def forward(self, image: Any) -> Any:
            return self.model(image).last_hidden_state

    return Tokens()


_MODELS = {
    "xfeat": Model("points", f"https://github.com/{_XFEAT}", "Apache-2.0", ("tqdm",), (1, 1, 480, 640), _xfeat),
    "superpoint": Model("points", _SUPERPOINT, "non-commercial research only", (), (1, 1, 480, 640), _superpoint),
    "dinov2": Model(
        "signature", f"https://huggingface.co/{_DINOV2}", "Apache-2.0", ("transformers",), (1, 3, 224, 308), _dinov2
    ),
}


def export(name: str, out: Path, source: Path | None) -> Model:
    if name not in _MODELS:
        raise InputError(f"There is no model '{name}' to get. Choose from: {', '.join(_MODELS)}.")
    model = _MODELS[name]
    if out.exists():
        raise InputError(f"{out} exists already. Give --out the name of a new file.")
    if source and not source.is_dir():
        raise InputError(f"--source {source} is not a folder. Give a clone of {model.publisher}.")
    if missing := [package for package in ("torch", "onnx", *model.packages) if not importlib.util.find_spec(package)]:
        raise InputError(f"Converting {name} needs more packages. Run: pip install {' '.join(missing)}")
    import torch

    try:
        network = model.load(source).cpu().eval()
    except (OSError, RuntimeError, KeyError, EOFError) as error:
        advice = f"Clone {model.publisher}, and name the clone with --source."
        raise InputError(f"Cannot get {name} from {source or model.publisher}: {error}. {advice}") from None
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out.parent) as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        draft = Path(folder) / out.name
        torch.onnx.export(network, (torch.zeros(model.input_shape),), draft, input_names=["image"], dynamo=False)
        draft.replace(out)
    return model

"""`d2swarm model`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="xfeat or superpoint for points; dinov2 for signatures.")],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The ONNX file to write.")],
    source: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A clone of the publisher's repository, to use instead of downloading."),
    ] = None,
) -> None:
    """Get a learned extractor from its publisher, and convert it to ONNX.

    It needs `pip install torch onnx tqdm transformers`, on any machine; the drones need only the file. NetVLAD is
    published for MATLAB alone: docs/methods/places.md says which ONNX exports of it fit.
    """
    from d2swarm_tools.models import export

    model = export(name, out, source)
    print(f"Wrote {out}. Its licence: {model.licence}.")
    print(f"To use it: --set places.{model.setting}={name} --set places.{model.setting}_model={out}")

"""`lilac export`."""

from pathlib import Path
from typing import Annotated

import typer

from lilac_codec.cli.options import Force
from lilac_codec.cli.targets import folder_path
from lilac_codec.distribution import require_extra


def export(
    model: Annotated[str, typer.Argument(help="compact, published, a weights file, a trained folder or a hub name.")],
    out: Annotated[Path, typer.Option(help="The folder for the graphs, their weights and their description.")],
    force: Force = False,
) -> None:
    """Write a model as ONNX graphs, which run without torch. The folder then serves as --model."""
    require_extra("exporting", "export", "onnx", "onnxscript")

    from lilac_codec.export import export_model
    from lilac_codec.models.loading import load_model

    for path in export_model(load_model(model), folder_path(out), force=force):
        print(path)

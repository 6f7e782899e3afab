"""ONNX graphs of a model, traced from its PyTorch definition. This needs the `export` extra."""

from __future__ import annotations

import json
import os
import shutil
import zlib
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from lilac_codec.errors import ModelError
from lilac_codec.export.checking import check_graphs
from lilac_codec.export.description import facts_of, interface_of
from lilac_codec.export.graphs import graphs_of
from lilac_codec.export.packing import TABLES, Packer
from lilac_codec.export.tracing import Graph, Tracer
from lilac_codec.files.atomic import atomic_path
from lilac_codec.models.base import Model
from lilac_codec.models.precision import torch_defaults
from lilac_codec.models.registry import WEIGHTS
from lilac_codec.models.storage import save_model
from lilac_codec.runtime.graphs import DESCRIPTION


def export_model(model: Model, folder: str | os.PathLike[str], *, force: bool = False) -> list[Path]:
    """Write the graphs of `model`, which is on the CPU, with its weights and their description. Returns the files.

    Raises:
        ModelError: The model has no tokens, or its graphs do not give what PyTorch gives.
        OutputError: A file cannot be written, or is there already and `force` is not set.
    """
    if not model.layout.levels:
        raise ModelError("this model does not quantise, so it has no tokens; export a model that does")
    with torch_defaults(torch.device("cpu")), TemporaryDirectory() as scratch, ExitStack() as writes:
        graphs = graphs_of(model)
        # They take their names last to first, so a new folder that has a description is whole.
        paths = [Path(folder, name) for name in (DESCRIPTION, WEIGHTS, TABLES, *(f"{name}.onnx" for name in graphs))]
        partial = {path.name: writes.enter_context(atomic_path(path, overwrite=force)) for path in paths}
        partial[DESCRIPTION].touch()  # a folder that cannot be written fails before the work
        _write(model, graphs, Path(scratch))
        check_graphs(model, Path(scratch))
        for name, path in partial.items():
            shutil.copyfile(Path(scratch, name), path)
    return paths


def _write(model: Model, graphs: dict[str, Graph], folder: Path) -> None:
    save_model(model, folder / WEIGHTS)
    tracer, packer, interfaces = Tracer(model), Packer((folder / WEIGHTS).read_bytes()), {}
    for name, graph in graphs.items():
        packed = packer.pack(tracer.trace(name, graph))
        (folder / f"{name}.onnx").write_bytes(packed.SerializeToString())
        interfaces[name] = {"file": f"{name}.onnx", **interface_of(packed.graph)}
    (folder / TABLES).write_bytes(packer.tables)
    description = facts_of(model) | {
        "data": [WEIGHTS, TABLES],
        "crc32": {path.name: zlib.crc32(path.read_bytes()) for path in sorted(folder.iterdir())},
        "graphs": interfaces,
        "state": {name: {"type": each.numpy().dtype.name, "shape": each.shape} for name, each in tracer.state.items()},
    }
    (folder / DESCRIPTION).write_bytes(json.dumps(description, indent=1).encode() + b"\n")

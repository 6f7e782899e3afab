"""A trace can go wrong with no error, so graphs are compared with PyTorch before anyone gets them."""

from pathlib import Path

import numpy as np
import torch

from lilac_codec.errors import ModelError
from lilac_codec.export.graphs import graphs_of
from lilac_codec.models.base import Model
from lilac_codec.models.state import StreamState
from lilac_codec.runtime.graphs import Graphs

_FRAMES = 5  # not the length that was traced
_TOLERANCE = 0.01  # of the RMS: far above rounding errors, and far below a wrong graph's


def check_graphs(model: Model, folder: Path) -> None:
    exported = Graphs(folder)
    for name, graph in graphs_of(model, _FRAMES).items():
        found = exported.run(name, exported.initial, 1, **{key: each.numpy() for key, each in graph.inputs.items()})[0]
        if name == "decode" and getattr(model.config, "stochastic", False):  # each runtime draws its own noise
            continue
        with torch.no_grad():
            wanted = graph.call(StreamState(), graph.inputs)
        if not all(_close(ours, theirs.numpy()) for ours, theirs in zip(found, wanted, strict=True)):
            raise ModelError(
                f"the {name} graph does not give what PyTorch {torch.__version__} gives; "
                "export with the versions of torch and onnxscript in requirements.lock"
            )


def _close(found: np.ndarray, wanted: np.ndarray) -> bool:
    if found.shape != wanted.shape:
        return False
    # A token may fall either side of a bin's edge, and the value that it rounds is compared.
    return wanted.dtype.kind != "f" or bool(np.linalg.norm(found - wanted) <= _TOLERANCE * np.linalg.norm(wanted))

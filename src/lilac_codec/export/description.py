"""What `graphs.json` says of a model and its graphs. `docs/onnx.md` gives the format."""

import ast
import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import onnx

from lilac_codec.audio.channels import OPPOSED_CORRELATION, SILENT_POWER
from lilac_codec.export.graphs import exporter_of
from lilac_codec.inputs import LOUDEST_SAMPLE
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.base import Model
from lilac_codec.runtime.graphs import VERSION

_PACKAGE = Path(__file__).parents[1]


def facts_of(model: Model) -> dict[str, Any]:
    rates = [(model.layout, model.analysis_id())]
    if model.higher:
        rates += [(layout, model.higher_analysis_id()) for layout in model.higher.layouts]
    return {
        "version": VERSION,
        "kind": model.kind,
        "analysis_id": model.analysis_id().hex(),
        "config": dataclasses.asdict(model.config),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "sample_rate": SAMPLE_RATE,
        **dataclasses.asdict(model.layout),
        "rates": [{"coordinates": layout.coordinates, "analysis_id": name.hex()} for layout, name in rates],
        "encoder_lookahead": model.encoder_lookahead,
        "decoder_lookahead": model.decoder_lookahead,
        "segment_frames": model.segment_frames,
        "input": {
            "loudest_sample": LOUDEST_SAMPLE,
            "silent_power": SILENT_POWER,
            "opposed_correlation": OPPOSED_CORRELATION,
        },
        "source_digest": source_digest(model.kind),
        **exporter_of(model).facts(model),
    }


def interface_of(graph: onnx.GraphProto) -> dict[str, Any]:
    def tensors(values: Any, prefix: str) -> dict[str, Any]:
        return {
            value.name: {
                "type": onnx.helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type).name,
                "shape": [axis.dim_param or axis.dim_value for axis in value.type.tensor_type.shape.dim],
            }
            for value in values
            if not value.name.startswith(prefix)
        }

    def slots(values: Any, prefix: str) -> list[str]:
        return [value.name.removeprefix(prefix) for value in values if value.name.startswith(prefix)]

    return {
        "inputs": tensors(graph.input, "state."),
        "outputs": tensors(graph.output, "next."),
        "reads": slots(graph.input, "state."),
        "writes": slots(graph.output, "next."),
    }


def source_digest(kind: str) -> str:
    """Of the code that graphs of this kind are made from. A test compares it with that of the shipped ones."""
    patterns = (f"models/{kind}/**/*.py", "models/fitting.py", "models/state.py", "quantizer.py", "export/*.py")
    names = sorted(path.relative_to(_PACKAGE).as_posix() for pattern in patterns for path in _PACKAGE.glob(pattern))
    words = [word for name in names for word in _words(ast.parse((_PACKAGE / name).read_bytes()))]
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]


def _words(node: Any) -> list[str]:
    """Code without comments, docstrings and layout. `ast.dump` would differ between versions of Python."""
    if isinstance(node, list):
        return [word for each in node for word in _words(each)]
    if not isinstance(node, ast.AST):
        return [] if node is None else [repr(node)]
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return []
    return [type(node).__name__, *_words([value for _, value in ast.iter_fields(node)]), ";"]

"""What `graphs.json` says of a model and its graphs. `docs/onnx.md` gives the format."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import onnx

from lilac_codec.audio.channels import OPPOSED_CORRELATION, SILENT_POWER
from lilac_codec.inputs import LOUDEST_SAMPLE
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.models.base import Model
from lilac_codec.models.compact import CompactModel
from lilac_codec.models.compact.decoder.fill import LOOKAHEAD_FRAMES
from lilac_codec.models.compact.decoder.synthesiser import NOISE_FRAMES
from lilac_codec.models.fitting import MOST_OWED, MOST_ROUNDS
from lilac_codec.runtime.graphs import VERSION

_PACKAGE = Path(__file__).parents[1]


def facts_of(model: Model) -> dict[str, Any]:
    facts = {
        "version": VERSION,
        "kind": model.kind,
        "analysis_id": model.analysis_id().hex(),
        "config": dataclasses.asdict(model.config),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
        "sample_rate": SAMPLE_RATE,
        **dataclasses.asdict(model.layout),
        "encoder_lookahead": model.encoder_lookahead,
        "decoder_lookahead": model.decoder_lookahead,
        "segment_frames": model.segment_frames,
        "input": {
            "loudest_sample": LOUDEST_SAMPLE,
            "silent_power": SILENT_POWER,
            "opposed_correlation": OPPOSED_CORRELATION,
        },
        "source_digest": source_digest(model.kind),
    }
    if isinstance(model, CompactModel):
        facts |= {"fill_lookahead": LOOKAHEAD_FRAMES, "seeds": NOISE_FRAMES}
        facts |= {"most_rounds": MOST_ROUNDS, "most_owed": MOST_OWED}
    return facts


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
    text = "".join((_PACKAGE / name).read_text("utf-8") for name in names)
    return hashlib.sha256(text.encode()).hexdigest()[:16]

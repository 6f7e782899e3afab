"""The graphs of a model that needs a whole clip."""

from typing import Any

from torch import Tensor

from lilac_codec.export.tracing import Graph
from lilac_codec.models.base import Model
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values


def facts(model: Model) -> dict[str, Any]:
    return {}


def graphs(model: Model, audio: Tensor) -> dict[str, Graph]:
    levels, lengths = model.layout.levels, {"audio": "samples", "tokens": "frames"}

    def encode(state: StreamState, audio: Tensor) -> tuple[Tensor, ...]:
        unrounded = model.analysis(audio, state)
        return to_tokens(unrounded, levels), unrounded

    def decode(state: StreamState, tokens: Tensor) -> tuple[Tensor, ...]:
        return (model.decoded(to_values(tokens, levels), state),)

    return {
        "encode": Graph(encode, {"audio": audio}, ("tokens", "unrounded"), lengths | {"unrounded": "frames"}),
        "decode": Graph(decode, {"tokens": encode(StreamState(), audio)[0]}, ("audio",), lengths),
    }

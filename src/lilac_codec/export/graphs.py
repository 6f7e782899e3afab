"""Which of a model's functions become graphs."""

import torch
from torch import Tensor

from lilac_codec.export.tracing import Graph
from lilac_codec.models.base import Model
from lilac_codec.models.compact import CompactModel
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values


@torch.no_grad()
def graphs_of(model: Model, frames: int = 7) -> dict[str, Graph]:
    """Their example inputs are those of a whole clip of noise, `frames` long."""
    audio = 0.03 * torch.randn(1, frames * model.layout.frame_size, generator=torch.Generator().manual_seed(0))
    tokens = to_tokens(model.analysis(audio, StreamState()), model.layout.levels)
    return _streaming(model, audio, tokens) if isinstance(model, CompactModel) else _whole(model, audio, tokens)


def _streaming(model: CompactModel, audio: Tensor, tokens: Tensor) -> dict[str, Graph]:
    analysis, synthesis, levels = model.analysis, model.synthesis, model.layout.levels

    def centres(tokens: Tensor) -> Tensor:
        return analysis.fsq.unpaired(to_values(tokens, levels))

    def encode(state: StreamState, audio: Tensor) -> tuple[Tensor, ...]:
        unrounded = model.unrounded(audio, state)
        return to_tokens(analysis.fsq.paired(unrounded), levels), unrounded

    def fill(state: StreamState, tokens: Tensor) -> tuple[Tensor, ...]:
        return (synthesis.prepared(model.fill(to_values(tokens, levels), state)),)

    def project(state: StreamState, initial: Tensor, tokens: Tensor) -> tuple[Tensor, ...]:
        spectrum, misfits, after = synthesis.project(initial, centres(tokens), state)
        state.adopt(after)
        return spectrum, misfits[None]

    def improve(state: StreamState, frame: Tensor, tokens: Tensor, round_: Tensor) -> tuple[Tensor, ...]:
        frame, done, after = synthesis.improve(frame, centres(tokens), round_, state)
        state.adopt(after)
        return frame, done

    def inverse(state: StreamState, spectrum: Tensor) -> tuple[Tensor, ...]:
        return (analysis.mdct.inverse(spectrum - analysis.dither, state),)

    spectrum, final, seed = analysis.spectrum(audio, StreamState()), torch.tensor(1), torch.tensor(1)
    return {
        "encode": Graph(
            encode,
            {"audio": audio, "final": final},
            ("tokens", "unrounded"),
            {"audio": "samples", "tokens": "frames", "unrounded": "frames"},
        ),
        "fill": Graph(
            fill,
            {"tokens": tokens, "final": final, "seed": seed},
            ("initial",),
            {"tokens": "frames", "initial": "frames_ready"},
        ),
        "project": Graph(
            project,
            {"initial": spectrum, "tokens": tokens},
            ("spectrum", "misfits"),
            dict.fromkeys(("initial", "tokens", "spectrum", "misfits"), "frames"),
        ),
        "improve": Graph(
            improve,
            {"frame": spectrum[:, :1], "tokens": tokens[:, :1], "round": torch.tensor(1)},
            ("improved", "done"),
            lengths={},
            shares="project",
        ),
        "inverse": Graph(
            inverse, {"spectrum": spectrum, "final": final}, ("audio",), {"spectrum": "frames", "audio": "samples"}
        ),
    }


def _whole(model: Model, audio: Tensor, tokens: Tensor) -> dict[str, Graph]:
    levels, lengths = model.layout.levels, {"audio": "samples", "tokens": "frames"}

    def encode(state: StreamState, audio: Tensor) -> tuple[Tensor, ...]:
        unrounded = model.analysis(audio, state)
        return to_tokens(unrounded, levels), unrounded

    def decode(state: StreamState, tokens: Tensor) -> tuple[Tensor, ...]:
        values = to_values(tokens, levels)
        return (model.synthesis.inverse(values, model.fill(values, state), state),)

    return {
        "encode": Graph(encode, {"audio": audio}, ("tokens", "unrounded"), lengths | {"unrounded": "frames"}),
        "decode": Graph(decode, {"tokens": tokens}, ("audio",), lengths),
    }

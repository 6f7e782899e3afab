"""The graphs of the compact model, which carry a stream's state."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lilac_codec.export.tracing import Graph
from lilac_codec.models.compact import CompactModel
from lilac_codec.models.compact.decoder.synthesis import Synthesis
from lilac_codec.models.compact.decoder.synthesiser import NOISE_FRAMES
from lilac_codec.models.fitting import MOST_OWED, MOST_ROUNDS
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import to_tokens, to_values
from lilac_codec.runtime.graphs import HIGHER


def facts(model: CompactModel) -> dict[str, Any]:
    """What a host needs to decode a stream."""
    return {
        "fill_lookahead": model.config.lookahead,
        "seeds": NOISE_FRAMES,
        "most_rounds": MOST_ROUNDS,
        "most_owed": MOST_OWED,
    }


def graphs(model: CompactModel, audio: Tensor) -> dict[str, Graph]:
    analysis, levels = model.analysis, model.layout.levels
    spectrum = analysis.spectrum(audio, StreamState())

    def encode(audio: Tensor, state: StreamState) -> tuple[Tensor, Tensor]:
        unrounded = model.unrounded(audio, state)
        return to_tokens(analysis.fsq.paired(unrounded), levels), unrounded

    def fill(tokens: Tensor, state: StreamState) -> Any:
        return model.fill(to_values(tokens, levels), state)

    def centres(tokens: Tensor) -> Tensor:
        return analysis.fsq.unpaired(to_values(tokens, levels))

    def inverse(state: StreamState, spectrum: Tensor) -> tuple[Tensor, ...]:
        return (analysis.mdct.inverse(spectrum - analysis.dither, state),)

    found = _coding("", encode, fill, centres, model.synthesis, audio)
    found["inverse"] = Graph(
        inverse,
        {"spectrum": spectrum, "final": torch.tensor(1)},
        ("audio",),
        {"spectrum": "frames", "audio": "samples"},
    )
    if higher := model.higher:
        found |= _coding(HIGHER, higher.encode, higher.fill, higher.centres, higher.synthesis, audio)
    return found


def _coding(
    suffix: str,
    encode: Callable[[Tensor, StreamState], tuple[Tensor, Tensor]],
    fill: Callable[[Tensor, StreamState], Tensor],
    centres: Callable[[Tensor], Tensor],
    synthesis: Synthesis,
    audio: Tensor,
) -> dict[str, Graph]:
    """Those of the lowest rate, or of all the others."""

    def project(state: StreamState, initial: Tensor, tokens: Tensor) -> tuple[Tensor, ...]:
        spectrum, misfits, after = synthesis.project(initial, centres(tokens), state)
        state.adopt(after)
        return spectrum, misfits[None]

    def improve(state: StreamState, frame: Tensor, tokens: Tensor, round_: Tensor) -> tuple[Tensor, ...]:
        frame, done, after = synthesis.improve(frame, centres(tokens), round_, state)
        state.adopt(after)
        return frame, done

    tokens, spectrum = encode(audio, StreamState())[0], synthesis.analysis.spectrum(audio, StreamState())
    return {
        f"encode{suffix}": Graph(
            lambda state, audio: encode(audio, state),
            {"audio": audio, "final": torch.tensor(1)},
            ("tokens", "unrounded"),
            {"audio": "samples", "tokens": "frames", "unrounded": "frames"},
        ),
        f"fill{suffix}": Graph(
            lambda state, tokens: (synthesis.prepared(fill(tokens, state)),),
            {"tokens": tokens, "final": torch.tensor(1), "seed": torch.tensor(1)},
            ("initial",),
            {"tokens": "frames", "initial": "frames_ready"},
        ),
        f"project{suffix}": Graph(
            project,
            {"initial": spectrum, "tokens": tokens},
            ("spectrum", "misfits"),
            dict.fromkeys(("initial", "tokens", "spectrum", "misfits"), "frames"),
        ),
        f"improve{suffix}": Graph(
            improve,
            {"frame": spectrum[:, :1], "tokens": tokens[:, :1], "round": torch.tensor(1)},
            ("improved", "done"),
            lengths={},
            shares=f"project{suffix}",
        ),
    }

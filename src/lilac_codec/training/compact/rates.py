"""Training above 750 b/s: the measure and the estimator are an autoencoder, each crop at a rate drawn by lot."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.layout import ABSENT
from lilac_codec.models.compact import CompactModel
from lilac_codec.models.compact.decoder.correction import AIM
from lilac_codec.models.compact.decoder.estimator import Estimate
from lilac_codec.models.compact.decoder.projection import Projection
from lilac_codec.models.compact.extra.bins import nearest_extra, to_centres, to_extra_tokens
from lilac_codec.models.compact.extra.constants import BIT_COUNTS
from lilac_codec.models.compact.extra.envelope import BANDS
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.compact.extra.measure import SIGN_REACH, Expectation
from lilac_codec.models.state import StreamState

_SHARES = (0.25, 0.35, 0.4)  # of the crops, at each rate above the lowest
_LOST = 0.02  # the share of frames that have no extra tokens, as when they are concealed
# Each value's mean size, counted up to `SIGN_REACH`: that of a deviation of 0.85. Left alone, a value whose sign alone
# is sent would grow, and cost the carriers more.
_SPREAD = 0.48


class Coded(NamedTuple):
    frames: Frames
    centres: Tensor  # of the base's bins
    extra: Tensor  # of the extra values' bins, at each crop's rate
    expected: Expectation
    estimate: Estimate
    terms: dict[str, Tensor]  # the losses that need no sound


class Decoded(NamedTuple):
    projection: Projection
    miss: Tensor  # [batch]: how far the values lay from their bins before the exact step
    right: Tensor  # [batch]: the share of them that lay inside


def coded(model: CompactModel, audio: Tensor, speech: int) -> Coded:
    """The last `speech` crops are speech, and those before them are bare tones."""
    base, analysis, steering, state = model.analysis, model.extra, model.steering, StreamState()
    assert analysis
    assert steering
    with torch.no_grad():
        frames = Frames.of(base, base.spectrum(audio, state), state)
        centres = base.fsq.straight_through(frames.z)
    expected = analysis.measure.expect(centres, state)
    carriers, _, _, errors = analysis.parted(base, frames, expected, state)
    # The prediction learns by regression alone. With any other gradient, it would pass the decoder a constant.
    weights = expected.active.unsqueeze(-1) * expected.weights.detach().clamp(0.3, 1.5)
    terms = {"prediction": (weights * (errors.square() + 0.25).sqrt())[-speech:].mean()}
    is_speech = (torch.arange(len(audio)) >= len(audio) - speech).to(audio)[:, None, None].expand_as(expected.speech)
    terms["tones"] = F.binary_cross_entropy_with_logits(expected.speech, is_speech)
    expected, errors = expected._replace(blocks=expected.blocks.detach()), errors.detach()
    measured = analysis.measure(errors, expected)
    extra = _rounded(measured + carriers)
    estimate = steering.estimator(extra, expected, state)
    loudness = expected.active * (frames.rms * frames.rms.square().mean(1, keepdim=True).rsqrt()) ** 0.3
    wrong = estimate.errors - analysis.measure.weighted(errors, expected).detach()
    terms["estimate"] = (loudness * _misestimate(wrong))[-speech:].mean()
    terms["spread"] = _misspread(measured[-speech:], expected.active[-speech:])
    return Coded(frames, centres, extra, expected, estimate, terms)


def controls(model: CompactModel, code: Coded, mixed: Callable[[], torch.autocast]) -> tuple[Tensor, Tensor]:
    """As from `Fill.controls`."""
    assert model.steering
    with torch.no_grad(), mixed():
        raw, hidden = model.fill.controls(code.centres, StreamState())
    return model.steering(code.estimate, code.expected, raw, hidden, StreamState())


def decoded(model: CompactModel, code: Coded, raw: Tensor, hidden: Tensor, seed: int) -> Decoded:
    """As decoding does it, with no search."""
    assert model.higher
    synthesis, state, sent = model.higher.synthesis, StreamState(seed=seed), code.extra != 0
    initial = synthesis.prepared(model.fill.play(raw, hidden, state, synthesis.steering.refiner))
    initial = synthesis.corrected(initial, code.centres, code.extra, code.expected, code.estimate, StreamState())
    near = synthesis.approach(initial, code.centres, code.expected, state)
    values, count = near.measured + near.parts.carriers, sent.sum((1, 2)).clamp_min(1)
    miss = F.smooth_l1_loss(nearest_extra(values, code.extra, AIM), values, reduction="none")
    right = sent & (nearest_extra(values, code.extra, 0.5) == values)
    return Decoded(synthesis.exact_step(near, code.extra, state), miss.sum((1, 2)) / count, right.sum((1, 2)) / count)


def _rounded(values: Tensor) -> Tensor:
    """The centres of the values' bins, with a straight-through gradient."""
    tokens, device = to_extra_tokens(values), values.device
    rates = torch.multinomial(torch.tensor(_SHARES), len(values), replacement=True)
    counts = torch.tensor(BIT_COUNTS[1:])[rates, None, None] * (torch.rand(*values.shape[:2], 1) > _LOST)
    centres = to_centres(tokens.masked_fill((4 * torch.arange(tokens.shape[-1]) >= counts).to(device), ABSENT))
    edge = torch.where(centres.abs() == 1, 1, 2) * (centres != 0)
    inside = values.clamp(-edge, edge)
    return centres + (inside - inside.detach())


def _misestimate(wrong: Tensor) -> Tensor:
    """`[batch, frames, 8, parts]` to `[batch, frames, 1]`."""
    # Errors are largest in the low bands, which resolve harmonics, but matter less there than their size says.
    tilt = F.pad(torch.linspace(0.8, 1.2, BANDS), (0, wrong.shape[-1] - BANDS), value=0.9).to(wrong)
    return ((tilt * wrong).square().mean((-2, -1)) + 0.003).sqrt().unsqueeze(-1)


def _misspread(measured: Tensor, active: Tensor) -> Tensor:
    sizes = (active * measured.abs().clamp_max(SIGN_REACH)).sum((0, 1)) / (active.sum() + 1e-3)
    return (sizes / _SPREAD - 1).square().mean()

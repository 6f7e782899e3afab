"""Training above 750 b/s: the extra analysis and the steering are an autoencoder, each crop at a rate drawn by lot."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact import CompactModel
from lilac_codec.models.compact.analysis.features import Features
from lilac_codec.models.compact.decoder.correction import AIM
from lilac_codec.models.compact.extra.constants import VALUE_COUNTS, VALUES
from lilac_codec.models.compact.extra.frames import Frames
from lilac_codec.models.compact.extra.measure import Expectation
from lilac_codec.models.compact.extra.transform import nearest_extra, rounded
from lilac_codec.models.state import StreamState

_SHARES = (0.25, 0.35, 0.4)  # of the crops, at each rate above the lowest


class Steered(NamedTuple):
    centres: Tensor  # of the base's bins
    extra: Tensor  # of the extra values' bins; 0 beyond each crop's rate
    expected: Expectation
    heard: Features
    raw: Tensor  # this and `hidden` are as from `Fill.controls`
    hidden: Tensor
    terms: dict[str, Tensor]


def steered(model: CompactModel, audio: Tensor, mixed: Callable[[], torch.autocast]) -> Steered:
    """Encodes `audio` and works out the fill's controls, with the losses that need no sound."""
    base, analysis, steering, state = model.analysis, model.extra, model.steering, StreamState()
    assert analysis
    assert steering
    with torch.no_grad():
        frames = Frames.of(base, base.spectrum(audio, state), state)
        centres = base.fsq.straight_through(frames.z)
        with mixed():
            raw, hidden, context = model.fill.controls_and_frames(centres, state)
    expected = analysis.measure.expect(centres, state)
    carriers, _, _, errors = analysis.parted(base, frames, expected, state)
    # Both predictions learn by regression alone. With any other gradient, they would pass the decoder a constant.
    values = analysis.measure(errors.detach(), expected) + carriers
    inside = values.clamp(-2, 2)
    rates = torch.multinomial(torch.tensor(_SHARES), len(audio), replacement=True)
    sent = (torch.arange(VALUES) < torch.tensor(VALUE_COUNTS[1:])[rates, None, None]).to(audio)
    extra = sent * (rounded(values.detach()) + (inside - inside.detach()))
    unexplained, heard = steering.surprise(centres, extra.detach(), context, StreamState())
    surprise = unexplained.detach() + heard * (extra - extra.detach())
    change, to_hidden = steering(surprise, heard, context, hidden, state)
    weights = expected.audible.unsqueeze(-1) * expected.weights.detach().clamp(0.3, 1.5)
    terms = {"prediction": (weights * (errors.square() + 0.25).sqrt()).mean() + unexplained.square().mean()}
    expected = expected._replace(blocks=expected.blocks.detach())
    return Steered(centres, extra, expected, frames.heard, raw + change, hidden + to_hidden, terms)


def decoded(model: CompactModel, coded: Steered, seed: int, exact: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The samples, with no search; how far the values lay from their bins before the exact step; the share inside."""
    assert model.higher
    base, synthesis, state = model.analysis, model.higher.synthesis, StreamState(seed=seed)
    initial = synthesis.prepared(model.fill.play(coded.raw, coded.hidden, state))
    near = synthesis.approach(initial, torch.cat([coded.centres, coded.extra], -1), coded.expected, state)
    spectrum = synthesis.exact_step(near, coded.extra, state).spectrum if exact else near.parts.spectrum
    extra, sent = coded.extra.detach(), coded.extra != 0
    values = near.measured + near.parts.carriers
    miss = nearest_extra(values, coded.extra, AIM) - values
    right = (rounded(values) == extra).sum() / sent.sum()
    return base.mdct.inverse(spectrum - base.dither, state), F.smooth_l1_loss(miss[sent], 0 * extra[sent]), right

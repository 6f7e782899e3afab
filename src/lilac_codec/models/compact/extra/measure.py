"""How a frame differs from what its first 20 tokens lead one to expect, as 160 values in order of importance."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lilac_codec.models.compact.analysis.constants import BLOCKS, DITHER, MIXED, PITCH_VALUES
from lilac_codec.models.compact.analysis.features import Features
from lilac_codec.models.compact.analysis.layers import Blocks, Tables, normed, shifted, zeroed
from lilac_codec.models.compact.analysis.level import to_rms
from lilac_codec.models.compact.analysis.pitch import LAG_BLOCKS
from lilac_codec.models.compact.analysis.pitch_code import to_octaves
from lilac_codec.models.compact.extra.constants import REST, SIZED, VALUES
from lilac_codec.models.compact.extra.envelope import BANDS, WIDE_BANDS, Envelope
from lilac_codec.models.compact.extra.gated import Gated
from lilac_codec.models.state import Carried, StreamState

_PARTS = [BANDS, WIDE_BANDS, 1, 1]  # of a block's errors: envelope, depth of harmonics, pitch and voicing
ERRORS = BLOCKS * sum(_PARTS)
# An envelope's dips count down to these shares of the power that is expected there, and in the whole frame.
_BAND_FLOOR, _FRAME_FLOOR = 0.05, 2e-5
_LOUDNESS = 0.3  # errors first count by this power of the expected amplitude; the network corrects that
_LARGEST_ERROR = 2.5
_KNOWN = 2 * (MIXED + 2) + 1
_PITCH_SCALE, _DOUBT = 20, 0.08  # per octave; the tracker's deviation, in octaves, at which its pitch counts half
_VOICED_BANDS = 20  # up to 1.4 kHz
# No value lies further out, so no carrier has to make up for more. Those whose size is ever sent have the first.
_SIZED_REACH, SIGN_REACH = 1.4, 0.7


class Expectation(NamedTuple):
    """All that follows from the first 20 tokens of a frame and of the four before it."""

    blocks: Tensor  # [batch, frames, 8, parts]
    weights: Tensor  # of the errors, alike
    hidden: Tensor
    speech: Tensor  # [batch, frames, 1]: the log odds that these are a recording's tokens, and not a bare tone's
    active: Tensor  # alike: 1, or down to 0 where the extra values fade to `REST`


class Measure(Tables):
    """Linear in the errors, which are smooth in the audio, so a little noise moves a value a little."""

    reach: Tensor
    last_known = Carried()
    last_loudness = Carried()

    def __init__(self, width: int) -> None:
        super().__init__()
        self.envelope = Envelope()
        self.stem, self.blocks = nn.Linear(_KNOWN, width), Blocks(width, [(2, 0), (1, 0)])
        self.speech = nn.Sequential(nn.Linear(_KNOWN, width), nn.GELU(), zeroed(width, 1))
        self.prediction, self.weighting = zeroed(width, ERRORS), zeroed(width, ERRORS)
        self.mix = Gated(ERRORS, 2 * width, VALUES, width)
        self.set_tables(reach=torch.where(torch.arange(VALUES) < SIZED, _SIZED_REACH, SIGN_REACH))

    def expect(self, centres: Tensor, state: StreamState) -> Expectation:
        """From the centres of the base's bins, `[batch, frames, 30]`."""
        level, code, mixed = centres.split([1, PITCH_VALUES, MIXED], -1)
        level, octaves = to_rms(level).log(), to_octaves(code)
        known = torch.cat([(level + 4) / 2, 2 * octaves, 2 * mixed], -1)
        before, now = shifted(state.window(self.last_known, known, 1), 2)
        glide = torch.tanh(3 * (now[..., 1:2] - before[..., 1:2]))
        known = torch.cat([now, before, glide], -1)
        hidden, speech = normed(self.blocks(self.stem(known), state)), 4 + 4 * self.speech(known)
        # The values fade around -58 dBFS, and in bare tones. No synthesis could follow a tone's, and the carriers that
        # would make up for that would lie in tiles too faint for 16 bits.
        active = speech.detach().sigmoid() / (1 + (8 * DITHER / level.exp()) ** 3)
        envelope, depth, pitch, voicing = self.prediction(hidden).unflatten(-1, (BLOCKS, -1)).split(_PARTS, -1)
        envelope = level.unsqueeze(-1) + envelope - (self.envelope.centres / 700).log1p()
        blocks = torch.cat([envelope, 0.1 * depth, octaves.unsqueeze(-1) + 0.05 * pitch, 0.3 * voicing], -1)
        loudness = (_LOUDNESS * envelope.detach()).exp()
        loudness = loudness * loudness.square().mean((-2, -1), keepdim=True).rsqrt()
        weights = F.pad(torch.cat([loudness, loudness @ self.envelope.wide], -1), (0, 2), value=1.0)
        weights = weights * (1.5 * torch.tanh(0.2 * self.weighting(hidden))).exp().unflatten(-1, (BLOCKS, -1))
        return Expectation(blocks, weights, hidden, speech, active)

    def errors(self, spectrum: Tensor, heard: Features, expected: Expectation, state: StreamState) -> Tensor:
        """`[batch, frames, 8, parts]`. `heard` is what the base analysis reads in `spectrum`."""
        envelope, depth, pitch, voicing = expected.blocks.split(_PARTS, -1)
        powers, depths = self.envelope(spectrum, state)
        predicted = (2 * envelope).exp()
        floor = (_BAND_FLOOR * predicted + _FRAME_FLOOR * predicted.mean((-2, -1), keepdim=True)).detach()
        tracked, doubt, voiced = (
            track.unflatten(1, (-1, BLOCKS)).unsqueeze(-1) for track in (heard.pitch, heard.deviation, heard.voicing)
        )
        # Near the dither, rounding shakes the tracker. Its blocks are late, so their loudness is delayed to match.
        loudness = powers[..., :_VOICED_BANDS].mean(-1).flatten(1)
        loudness = state.window(self.last_loudness, loudness, LAG_BLOCKS - 1)[:, : 1 - LAG_BLOCKS]
        steady = (loudness / (loudness + (12 * DITHER) ** 2)).unflatten(1, (-1, BLOCKS)).unsqueeze(-1)
        trust = steady * voiced.square() / (1 + (doubt / _DOUBT).square())
        detuned = _LARGEST_ERROR * torch.tanh((tracked - pitch) * (_PITCH_SCALE / _LARGEST_ERROR))
        misfit = 0.5 * ((powers + floor) / (predicted + floor)).log()
        return torch.cat([misfit, 4 * (depths - depth), 2 * trust * detuned, steady * (voiced - voicing)], -1)

    @staticmethod
    def weighted(errors: Tensor, expected: Expectation) -> Tensor:
        """`errors` as the values count them."""
        return expected.weights * _LARGEST_ERROR * torch.tanh(errors / _LARGEST_ERROR)

    def forward(self, errors: Tensor, expected: Expectation) -> Tensor:
        """`[batch, frames, 160]`."""
        values = self.mix(2 * self.weighted(errors, expected).flatten(-2), expected.hidden)
        return REST + expected.active * (values.clamp(-self.reach, self.reach) - REST)

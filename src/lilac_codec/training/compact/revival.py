"""Mends a fill whose envelope has died, at some frequency, in every second block: stripes in a spectrogram.

The head has weights for each of a step's two blocks. Once one of them stays under the envelope's floor it gets no
gradient, so no loss can bring it back.
"""

import torch
from torch import Tensor

from lilac_codec.models.compact.decoder.fill import Fill
from lilac_codec.models.compact.decoder.synthesiser import CONTROLS, ENVELOPE_POINTS, read_controls
from lilac_codec.models.state import StreamState

_LOUD = 0.99  # a quantile, since most speech has no top band
_DEAD = 2.0  # nepers under the other block


@torch.no_grad()
def revive(fill: Fill, values: Tensor) -> None:
    """Gives each dead point the other block's weights. `values` are of speech, as `Fill.controls` takes them."""
    envelope = read_controls(fill.controls(values, StreamState())[0]).envelope
    loud = envelope.reshape(-1, 2, ENVELOPE_POINTS).quantile(_LOUD, 0)
    blocks, points = (loud < loud.flip(0) - _DEAD).nonzero(as_tuple=True)
    for parameter in fill.head.parameters():
        rows = parameter.unflatten(0, (2, CONTROLS))
        rows[blocks, points] = rows[1 - blocks, points]

"""Statistics of a spectrogram's detail, after McDermott and Simoncelli (2011), and the loss that matches them.

The tokens say how deep the harmonics and formants are and how sharp the pulses and bursts, but not just where each
lies. A distance then rewards blur, and a discriminator needs far more steps to find the same faults.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BLOCK, LAYOUT
from lilac_codec.models.compact.analysis.layers import Tables
from lilac_codec.models.compact.analysis.spectra import box, hann
from lilac_codec.training.compact.stft import power

_FLOOR = 1e-5  # 50 dB under a crop's mean power
_LONG, _LONG_BINS = 768, 228  # 32 ms, up to 7.1 kHz
_SHORT, _SHORT_HOP, _SHORT_BINS = 80, 40, 24  # 3.3 ms, up to 7.2 kHz
_BANDS = 6


class Texture(Tables):
    long_window: Tensor
    short_window: Tensor
    across_bins: Tensor
    across_time: Tensor

    def __init__(self) -> None:
        super().__init__()
        harmonics = torch.eye(_LONG_BINS) - box(_LONG_BINS, 13)
        formants = box(_LONG_BINS, 9) - box(_LONG_BINS, 33)
        point, pulse, burst = ((torch.arange(21) - 10).abs().le(span // 2) / span for span in (1, 5, 21))
        self.set_tables(
            long_window=hann(_LONG),
            short_window=hann(_SHORT),
            across_bins=torch.cat([harmonics, formants], 1),
            across_time=torch.stack([point - pulse, pulse - burst], 1),
        )

    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """From `[batch, samples]`, relative to each crop's RMS."""
        return F.l1_loss(self._statistics(prediction), self._statistics(target))

    def _statistics(self, audio: Tensor) -> Tensor:
        """For each frame and band, the log RMS of the peaks and of the dips in four kinds of detail."""
        frames = audio.shape[1] // LAYOUT.frame_size
        long = power(F.pad(audio, ((_LONG - BLOCK) // 2,) * 2), self.long_window, BLOCK)[..., :_LONG_BINS]
        spectral = ((long + _FLOOR).log() @ self.across_bins).unflatten(-1, (2 * _BANDS, -1))
        short = power(F.pad(audio, ((_SHORT - _SHORT_HOP) // 2,) * 2), self.short_window, _SHORT_HOP)
        bands = (short[..., :_SHORT_BINS].unflatten(-1, (_BANDS, -1)).mean(-1) + _FLOOR).log()
        padded = F.pad(bands.mT, (len(self.across_time) // 2,) * 2, "reflect").mT
        temporal = (padded.unfold(1, len(self.across_time), 1) @ self.across_time).flatten(2)[..., None]
        halves = [half for detail in (spectral, temporal) for half in (detail.relu(), (-detail).relu())]
        squares = [half.square().unflatten(1, (frames, -1)).mean((2, 4)) for half in halves]
        return 0.5 * (torch.cat(squares, -1) + 0.02).log()

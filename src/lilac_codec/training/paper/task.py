"""The published network's task: spectral losses, and two families of discriminators."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer

from lilac_codec.evaluation.spectra import magnitudes
from lilac_codec.models.published import PublishedModel
from lilac_codec.models.state import StreamState
from lilac_codec.quantizer import straight_through
from lilac_codec.training.corpus import Corpus
from lilac_codec.training.paper import losses
from lilac_codec.training.paper.crops import augment, choose_crop
from lilac_codec.training.paper.discriminators import Discriminators, PeriodDiscriminator, StftDiscriminator
from lilac_codec.training.settings import Amount, Count, Natural
from lilac_codec.training.stage import Stage
from lilac_codec.training.task import Batch, Example, Losses, Step, Task

FftSize = Annotated[int, Field(ge=16)]
Beta = Annotated[float, Field(ge=0, lt=1)]
NOT_EMPTY = Field(min_length=1)


@dataclass(frozen=True)
class PaperOptions:
    """The defaults are the authors' release."""

    augment: bool = True
    freeze_analysis: bool = False  # train the fill alone, which changes no token
    mel_weight: Amount = 15.0
    mel_resolutions: Annotated[tuple[tuple[FftSize, Count], ...], NOT_EMPTY] = ((512, 64), (1024, 128), (2048, 256))
    stft_weight: Amount = 1.0
    stft_sizes: Annotated[tuple[FftSize, ...], NOT_EMPTY] = (512, 1024, 2048)  # the paper adds 128 and 256
    adversarial_weight: Amount = 1.0
    feature_weight: Amount = 2.0
    ramp_steps: Natural = 5000  # over which the last two weights, and the discriminators' loss, rise from 0
    periods: tuple[Count, ...] = (2, 3, 5, 7, 11)
    period_channels: Annotated[tuple[Count, ...], NOT_EMPTY] = (32, 64, 128, 256)
    discriminator_fft_sizes: tuple[FftSize, ...] = (128, 256, 512, 1024, 2048)
    discriminator_fft_channels: Annotated[tuple[Count, ...], NOT_EMPTY] = (16, 32, 64, 128)
    betas: tuple[Beta, Beta] = (0.8, 0.99)
    weight_decay: Amount = 1e-4

    def ramp(self, step: int) -> float:
        return min(1, (step + 1) / max(1, self.ramp_steps))

    def loss_weights(self, step: int) -> dict[str, float]:
        """By the names that the terms have in the log."""
        ramp = self.ramp(step)
        return {
            "mel": self.mel_weight,
            "convergence": self.stft_weight,
            "log_magnitude": self.stft_weight,
            "adversarial": ramp * self.adversarial_weight,
            "features": ramp * self.feature_weight,
        }

    @property
    def loss_fft_sizes(self) -> tuple[int, ...]:
        return tuple(sorted({*self.stft_sizes, *(size for size, _ in self.mel_resolutions)}))


class PaperTask(Task):
    model_type = PublishedModel
    options_type = PaperOptions
    discriminator_first = True
    fill_alone = "--set options.freeze_analysis=true"

    def __init__(self, model: PublishedModel, stage: Stage[PaperOptions]) -> None:
        super().__init__(model, stage)
        self.options = options = stage.options
        frame, periods, sizes = model.layout.frame_size, options.periods, options.discriminator_fft_sizes
        longest = max(options.loss_fft_sizes + sizes + periods)
        if stage.crop_samples % frame or stage.crop_samples < longest:
            raise ValueError(f"crop_samples must be a multiple of the frame, {frame}, and at least {longest}")
        if (options.adversarial_weight or options.feature_weight) and (periods or sizes):
            self.discriminator = Discriminators(
                [PeriodDiscriminator(period, options.period_channels) for period in periods]
                + [StftDiscriminator(size, options.discriminator_fft_channels) for size in sizes]
            )

    @classmethod
    def example(cls, corpus: Corpus, rng: np.random.Generator, stage: Stage[PaperOptions]) -> Example:
        crop = choose_crop(corpus, rng, stage.crop_samples)
        return {"audio": augment(crop, rng) if stage.options.augment else crop}

    def optimizers(self) -> list[Optimizer]:
        return self._adamw(self.model.fill if self.options.freeze_analysis else self.model, self.stage.learning_rate)

    def discriminator_optimizers(self) -> list[Optimizer]:
        return self._adamw(self.discriminator, self.stage.discriminator_learning_rate) if self.discriminator else []

    def losses(self, batch: Batch, step: Step) -> Losses:
        options, target = self.options, batch["audio"]
        prediction = self._reconstruct(target, step)
        pairs = self._spectrograms(prediction, target)
        terms = {
            "mel": sum(losses.mel_loss(*pairs[size], bands) for size, bands in options.mel_resolutions),
            "convergence": losses.spectral_convergence(step.whole_batch(self._energies(pairs))),
            "log_magnitude": sum(losses.log_magnitude_loss(*pairs[size]) for size in options.stft_sizes),
        }
        if self.discriminator is not None:
            fake = self.discriminator(prediction)
            with torch.no_grad():
                real = self.discriminator(target)
            terms |= {"adversarial": losses.adversarial_loss(fake), "features": losses.feature_loss(fake, real)}
        weights = options.loss_weights(step.index)
        return Losses(torch.as_tensor(sum(weights[name] * term for name, term in terms.items())), metrics=terms)

    def discriminator_pass(self, batch: Batch, step: Step) -> tuple[Tensor, Tensor]:
        assert self.discriminator
        with torch.no_grad():
            prediction = self._reconstruct(target := batch["audio"], step)
        hinge = losses.hinge_loss(self.discriminator(prediction), self.discriminator(target))
        return self.options.ramp(step.index) * hinge, self._energies(self._spectrograms(prediction, target))

    def batch_sums(self, batch: Batch, step: Step) -> Tensor:
        return self._energies(self._spectrograms(self._reconstruct(batch["audio"], step), batch["audio"]))

    def least_bytes_per_example(self) -> int:
        # Each block keeps 11 float32 values of the hidden width a step; a mix block has two nets; the stages' steps
        # add up to 0.39 of the samples. An inverse always needs its gradient, the analysis only if it trains.
        config = self.model.config
        directions = (not self.options.freeze_analysis) + (not config.free_decoder)
        return int(44 * config.hidden * 2 * config.depth * 0.39 * self.stage.crop_samples * directions)

    def _reconstruct(self, audio: Tensor, step: Step) -> Tensor:
        state, levels = StreamState(seed=step.index), self.model.layout.levels
        values = self.model.analysis(audio, state)
        if levels:
            rounded = straight_through(values, levels)
            # The gradient passes from the rounded point on the sphere, which is `radius` times shorter than its values.
            values = rounded + (self.model.config.radius - 1) * (rounded - rounded.detach())
        return self.model.synthesis.inverse(values, self.model.fill(values, state), state)

    def _spectrograms(self, prediction: Tensor, target: Tensor) -> dict[int, tuple[Tensor, Tensor]]:
        return {size: (magnitudes(prediction, size), magnitudes(target, size)) for size in self.options.loss_fft_sizes}

    def _energies(self, pairs: dict[int, tuple[Tensor, Tensor]]) -> Tensor:
        return torch.stack([losses.energies(*pairs[size]) for size in self.options.stft_sizes])

    def _adamw(self, module: nn.Module, rate: float) -> list[Optimizer]:
        options = self.options
        return [AdamW(module.parameters(), rate, options.betas, weight_decay=options.weight_decay, foreach=True)]

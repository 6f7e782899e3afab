"""One `[[stages]]` table of a recipe, and its learning-rate schedule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

from lilac_codec.training.settings import Amount, Count, Natural, Share

Options = TypeVar("Options")


@dataclass(frozen=True)
class Stage(Generic[Options]):
    name: str
    steps: Count
    batch_size: Count  # over all processes and accumulated passes
    crop_samples: Count  # at 24 kHz
    options: Options  # the task's own settings, `[stages.options]`
    learning_rate: Amount = 2e-4
    discriminator_learning_rate: Amount = 1e-4
    warmup_steps: Natural = 0
    decay_per_step: Share = 1.0  # exponential decay after the warm-up
    final_fraction: Share = 1.0  # linear decay after the warm-up, to this share of the rate at the last step
    tail_steps: Natural = 0  # the last steps run at a constant `tail_fraction` of the rate
    tail_fraction: Share = 0.25
    clip_norm: Amount = 0.0  # of each side's gradient, the model's and the discriminator's; 0 does not clip
    average_last: Count = 1  # the stage ends on the mean of this many sets of weights,
    average_every: Count = 1000  # taken this many steps apart
    new_discriminator: bool = False  # do not inherit one, so that the stage needs only the weights before it

    def rate_factor(self, step: int) -> float:
        """What multiplies every learning rate at `step`, which counts from 0."""
        tail_start = self.steps - self.tail_steps
        warmth = min(1, (step + 1) / max(1, self.warmup_steps))
        if step >= tail_start:
            return warmth * self.tail_fraction
        elapsed = max(0, step - self.warmup_steps)
        progress = elapsed / max(1, tail_start - 1 - self.warmup_steps)
        return warmth * self.decay_per_step**elapsed * (1 - (1 - self.final_fraction) * progress)

    def is_averaged(self, steps_done: int) -> bool:
        """Whether the weights after `steps_done` steps are among those that the stage ends on."""
        intervals, remainder = divmod(self.steps - steps_done, self.average_every)
        return self.average_last > 1 and remainder == 0 and intervals < self.average_last

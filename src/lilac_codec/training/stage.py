"""One `[[stages]]` table of a recipe, and its learning-rate schedule."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Options = TypeVar("Options")


def require(settings: Any, names: str, *, least: float, most: float = float("inf")) -> None:
    """Raise ValueError unless each of the space-separated fields lies in [least, most]."""
    for name in names.split():
        value = getattr(settings, name)
        if not least <= value <= most:
            bounds = f"at least {least}" if most == float("inf") else f"from {least} to {most}"
            raise ValueError(f"{name} must be {bounds}, not {value}")


@dataclass(frozen=True)
class Stage(Generic[Options]):
    name: str
    steps: int
    batch_size: int  # over all processes and accumulated passes
    crop_samples: int  # at 24 kHz
    options: Options  # the task's own settings, `[stages.options]`
    learning_rate: float = 2e-4
    critic_learning_rate: float = 1e-4
    warmup_steps: int = 0
    decay_per_step: float = 1.0  # exponential decay after the warm-up
    final_fraction: float = 1.0  # linear decay after the warm-up, to this share of the rate at the last step
    tail_steps: int = 0  # the last steps run at a constant `tail_fraction` of the rate
    tail_fraction: float = 0.25
    clip_norm: float = 0.0  # of the model's gradient, and apart from it the critic's; 0 does not clip
    average_last: int = 1  # the stage ends on the mean of this many sets of weights,
    average_every: int = 1000  # taken this many steps apart

    def __post_init__(self) -> None:
        require(self, "steps batch_size crop_samples average_last average_every", least=1)
        require(self, "learning_rate critic_learning_rate warmup_steps tail_steps clip_norm", least=0)
        require(self, "decay_per_step final_fraction tail_fraction", least=0, most=1)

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

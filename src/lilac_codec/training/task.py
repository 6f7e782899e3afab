"""What a model family tells the training loop: its examples, its losses and its optimisers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer

from lilac_codec.models.base import Model
from lilac_codec.training.stage import Stage

if TYPE_CHECKING:
    from lilac_codec.training.corpus import Corpus

Example = Mapping[str, Any]  # NumPy arrays or numbers, each of the same shape in every example
Batch = dict[str, Tensor]  # the examples stacked, on the model's device


@dataclass(frozen=True)
class Step:
    index: int  # from 0, within the stage
    # Adds sums over this part of the batch to those over all other parts: see `Task.batch_sums`.
    whole_batch: Callable[[Tensor], Tensor] = lambda sums: sums


@dataclass(frozen=True)
class Losses:
    """Means over the examples given. Each loss moves only its own side's weights, so nothing need be detached
    and one pass of the discriminator can serve both."""

    model: Tensor
    discriminator: Tensor | None = None
    metrics: Mapping[str, Tensor | float] = field(default_factory=dict)  # scalars for the log
    terms: Mapping[str, Tensor] = field(default_factory=dict)  # if given, the weighted losses whose sum is `model`


class Task(nn.Module, ABC):
    """Built anew for each stage, as `cls(model, stage)`, and then moved to the device with its submodules.

    Only the model, the discriminator and the optimisers are saved: anything else must follow from them and the stage.
    """

    model_type: ClassVar[type[Model]]
    # A frozen dataclass, read from `[stages.options]`. pydantic checks its types, such as `settings.Share`.
    options_type: ClassVar[type]
    # The discriminator steps on `discriminator_pass`, and `losses` then meets the updated one. Else both step at once.
    discriminator_first: ClassVar[bool] = False
    # How a user trains the fill alone, for the warning that a run changes the tokens.
    fill_alone: ClassVar[str] = "use the adapt recipe"

    def __init__(self, model: Any, stage: Stage) -> None:
        super().__init__()
        self.model = model
        self.stage = stage
        # An adversarial stage sets this. It starts from the previous stage's, if that has the same shapes.
        self.discriminator: nn.Module | None = None

    @classmethod
    @abstractmethod
    def example(cls, corpus: Corpus, rng: np.random.Generator, stage: Stage) -> Example:
        """One example, with all its randomness from `rng`. It may be made in a worker process."""

    @abstractmethod
    def optimizers(self) -> Sequence[Optimizer]:
        """Optimisers of the model. The parameters in them train in this stage, and the loop freezes all others.

        The loop multiplies each group's `lr` by the schedule, so give them `stage.learning_rate` or a multiple.
        """

    def discriminator_optimizers(self) -> Sequence[Optimizer]:
        """Likewise for the discriminator, with `stage.discriminator_learning_rate`."""
        return ()

    @abstractmethod
    def losses(self, batch: Batch, step: Step) -> Losses:
        """The losses of a part of the batch. Torch's generator is seeded for each call."""

    def batch_sums(self, batch: Batch, step: Step) -> Tensor | None:
        """What `losses` will pass to `step.whole_batch`, for a loss that is no mean over examples.

        Only gradient accumulation calls this, since it must know the later parts' sums beforehand.
        """
        return None

    def discriminator_pass(self, batch: Batch, step: Step) -> tuple[Tensor, Tensor | None]:
        """With `discriminator_first`: the discriminator's loss on a part of the batch, and its `batch_sums`."""
        raise NotImplementedError

    def least_bytes_per_example(self) -> int:
        """A lower bound on a pass's memory, by which a batch that cannot fit is refused at the start."""
        return 0

    def before_stage(self, batches: Iterator[Batch]) -> None:
        """Called before the stage's first step, not on resuming, without gradients; `batches` never ends."""

    def after_step(self) -> None:
        """Called after the optimisers have stepped, without gradients."""

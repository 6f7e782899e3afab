"""What the codec needs of whatever runs a model."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from lilac_codec.arrays import Array, to_numpy
from lilac_codec.distribution import require_torch
from lilac_codec.errors import ModelError
from lilac_codec.layout import Layout

if TYPE_CHECKING:
    from lilac_codec.models.base import Meaning, Model


class State(Protocol):
    """What one stream carries from chunk to chunk. A runtime holds none, so it serves many streams and threads."""

    final: bool  # no chunk follows this one
    seed: int  # chooses the fill's noise
    ahead: int  # frames of the fill that were played early, from guessed tokens

    def fork(self) -> State:
        """An independent copy."""


class Runtime(ABC):
    """Runs one model, on NumPy arrays unless it says otherwise. The attributes are those of `Model`.

    Time is axis 1. Input may be empty, strided or read-only, and must not be changed.
    """

    name: ClassVar[str]

    kind: str
    layout: Layout  # of the rate that this runtime codes
    layouts: tuple[Layout, ...]  # of all the model's rates, rising
    segment_frames: int | None
    encoder_lookahead: int
    decoder_lookahead: int
    meaning: Meaning | None
    threads: int  # that one call may use

    def at(self, layout: Layout) -> Runtime:
        """A runtime for another of `layouts`, on the same model."""
        twin = copy.copy(self)
        twin.layout = layout
        return twin

    @property
    def decoder(self) -> Runtime:
        """What a new decoding stream runs on."""
        return self

    @property
    def is_higher(self) -> bool:
        return self.layout != self.layouts[0]

    def are_higher(self, tokens: Array) -> bool:
        """Decoding takes tokens of the lowest rate, or of the highest, with `ABSENT` for those that a frame lacks."""
        return bool(tokens.shape[-1] > self.layouts[0].coordinates)

    @abstractmethod
    def analysis_id(self) -> bytes: ...

    @abstractmethod
    def start(self, *, final: bool = True, seed: int = 0) -> State:
        """The state of a new stream."""

    @abstractmethod
    def analyse(self, audio: Array, state: Any) -> Array:
        """float32 `[batch, samples]` to the tokens that are ready, int64 `[batch, frames, coordinates]`."""

    @abstractmethod
    def unrounded(self, audio: Array, state: Any) -> Array:
        """Likewise, to the values before rounding: those of the lowest rate, or else those of the highest."""

    @abstractmethod
    def fill(self, tokens: Array, state: Any) -> Any:
        """What the analysis discards, guessed from tokens. A local model gives the `[batch, frames, ...]` now ready."""

    @abstractmethod
    def invert(self, tokens: Array, filled: Any, state: Any) -> Array:
        """float32 `[batch, samples]` that `analyse` to `tokens`. In a stream, either input may lag the other."""

    def decode(self, tokens: Array, state: Any) -> Array:
        """The inverse of the tokens and their fill, less any frames that `anticipate` has played."""
        filled = self.fill(tokens, state)
        if state.ahead:
            filled, state.ahead = filled[:, state.ahead :], max(state.ahead - filled.shape[1], 0)
        return self.invert(tokens, filled, state)

    def anticipate(self, guesses: Array, state: Any) -> Array:
        """Play on, though the next tokens are only guessed. The fill alone sees them, and any fill will do."""
        filled = self.fill(guesses, state.fork())[:, state.ahead :]
        state.ahead += filled.shape[1]
        return self.invert(guesses[:, :0], filled, state)

    def each(self, code: Callable[[Array], Array], clips: Sequence[Array]) -> list[Array]:
        """What `code` gives for each clip."""
        return list(map(code, clips))

    @property
    @abstractmethod
    def parameters(self) -> int:
        """How many the model has."""

    @property
    def device(self) -> Any:
        return "cpu"

    @property
    def batches(self) -> bool:
        """Whether to code clips side by side. A CPU gains little, and alone a clip owes others no rounding error."""
        return str(self.device) != "cpu"

    def to(self, device: Any) -> None:
        if str(device) != "cpu":
            require_torch(f"device {str(device)!r}")
            raise ModelError(f"device {str(device)!r} needs the torch runtime; use that, or the cpu")

    def module(self, *, read_only: bool = False) -> Model:
        require_torch("the PyTorch module")
        raise ModelError(f'a codec on the {self.name} runtime has no PyTorch module; load it with runtime="torch"')

    def place(self, array: Array) -> Array:
        """A tensor or a NumPy array, as this runtime takes it."""
        return to_numpy(array)

    def running(self) -> AbstractContextManager[Any]:
        """The settings under which the model must be run."""
        return nullcontext()

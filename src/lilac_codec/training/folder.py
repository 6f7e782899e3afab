"""A run's folder. Every file in it is replaced atomically, so a kill at any moment leaves a run that resumes."""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from lilac_codec.console import shell_word
from lilac_codec.errors import TrainingError
from lilac_codec.files.atomic import PARTIAL_PREFIX, atomic_path, cannot_write
from lilac_codec.training.migration import current_checkpoint
from lilac_codec.training.stage import Stage

FORMAT = 1
# The loader's workers of a killed run hold its lock until they notice, which takes them up to 5 s.
LOCK_SECONDS = 7


@dataclass
class Progress:
    stage: str
    step: int = 0  # steps done in `stage`
    total_steps: int = 0
    skipped_steps: int = 0
    seconds: float = 0.0
    processor_seconds: float = 0.0  # of the main process
    begun: list[str] = field(default_factory=list)  # names of stages

    def has_finished(self, stage: Stage) -> bool:
        return stage.name == self.stage and self.step >= stage.steps


@dataclass
class Checkpoint:
    progress: Progress
    recipe: dict[str, Any]  # `Recipe.flat`
    corpus: str  # `Corpus.fingerprint`
    model: dict[str, Tensor]
    trainer: dict[str, Any]  # `Trainer.state_dict`


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "checkpoint.pt"
        self.model = path / "model.safetensors"
        self.recipe = path / "recipe.json"
        self.log = path / "log.jsonl"
        self.tensorboard = path / "tensorboard"
        self.cache = path / "cache"
        self.stages = path / "stages"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out, and clear away what a killed one was writing."""
        lock_file = self.path / ".lock"
        lock = FileLock(lock_file)
        try:
            new = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=LOCK_SECONDS)
        except Timeout as error:
            raise TrainingError(f"{self.path}: another run is training there; stop it or change --out") from error
        except OSError as error:
            raise cannot_write(self.path, error) from error
        try:
            for folder in (self.path, self.cache, self.stages):
                for partial in [*folder.glob(f"{PARTIAL_PREFIX}*"), *folder.glob(".*.partial")]:
                    partial.unlink()
            yield
        finally:
            lock.release()
            if new and set(self.path.glob("*")) <= {lock_file}:  # the run was refused at its start
                shutil.rmtree(self.path, ignore_errors=True)

    def refuse_to_overwrite(self) -> None:
        for path in (self.model, self.recipe, self.log):
            if path.exists():
                raise TrainingError(f"{path}: exists, with no checkpoint to resume; change --out or add --force")

    def save(self, checkpoint: Checkpoint) -> None:
        contents = vars(checkpoint) | {"format": FORMAT, "progress": vars(checkpoint.progress)}
        with atomic_path(self.checkpoint) as partial, partial.open("wb") as file:
            try:
                torch.save(contents, file)
            except RuntimeError as error:  # how torch reports a full disk
                raise OSError("the write was cut short") from error
        with atomic_path(self.recipe, sync=False) as partial:
            partial.write_text(json.dumps(checkpoint.recipe, indent=1), encoding="utf-8")

    def load(self) -> Checkpoint | None:
        if not self.checkpoint.exists():
            return None
        try:
            contents = torch.load(self.checkpoint, map_location="cpu", weights_only=True)
            if contents.pop("format") != FORMAT:
                raise TrainingError(f"{self.checkpoint}: from another version of lilac-codec; upgrade to resume it")
            contents["progress"] = Progress(**contents["progress"])
            return Checkpoint(**current_checkpoint(contents))
        except TrainingError:
            raise
        except Exception as error:  # torch's reader raises a dozen kinds on a foreign file
            raise TrainingError(
                f"{self.checkpoint}: damaged, or not a checkpoint; "
                f"go on in a new folder with --init {shell_word(self.model)}"
            ) from error


def require_space(folder: Path, size: int, purpose: str) -> None:
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if free < size:
        raise TrainingError(
            f"{folder}: {size / 1e6:,.0f} MB are needed for {purpose} and {free / 1e6:,.0f} MB are free; "
            "free some space or change --out"
        )

"""The training loop, for every model."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from lilac_codec.console import clock
from lilac_codec.errors import TrainingError
from lilac_codec.models.storage import save_model
from lilac_codec.training import start
from lilac_codec.training.batches import STOP_SIGNALS, Batches
from lilac_codec.training.cluster import Cluster
from lilac_codec.training.corpus import Corpus
from lilac_codec.training.folder import Checkpoint, Progress, RunFolder
from lilac_codec.training.messages import say
from lilac_codec.training.recipe import Recipe
from lilac_codec.training.report import Report
from lilac_codec.training.sources import split_data
from lilac_codec.training.stage import Stage
from lilac_codec.training.trainer import Trainer
from lilac_codec.training.validation import choose_clips, validate

MOST_SKIPPED_IN_A_ROW = 100


@contextmanager
def _denormals_flushed() -> Iterator[None]:
    """Idle units' gradients decay into denormal numbers, which slow Intel processors more and more as a run goes on."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@_denormals_flushed()
def train(
    recipe: Recipe,
    data: Sequence[Path],
    out: Path,
    *,
    valid: Sequence[Path] = (),
    init: str | None = None,
    stage: str | None = None,
    device: str | None = None,
    accept_changes: bool = False,
    force: bool = False,
) -> bool:
    """Train into `out`, or resume what is there. False means that a signal stopped the run, after it had saved."""
    first_stage = recipe.stage_index(stage) if stage else 0
    launched = os.environ.get("ACCELERATE_GRADIENT_ACCUMULATION_STEPS", "")
    if recipe.run.accumulate == 1 and launched.isdecimal():
        recipe = replace(recipe, run=replace(recipe.run, accumulate=max(1, int(launched))))
    cluster = Cluster(device, recipe.run.precision)
    start.check_batches(recipe, cluster.size)
    folder, init = RunFolder(out), init or recipe.init
    with ExitStack() as stack:
        with cluster.main_first():
            if cluster.is_main:
                stack.enter_context(folder.claimed())
            checkpoint = None if force else folder.load()
            recipe = recipe.with_sizes(start.inherited_sizes(checkpoint, init))
            run = Run(recipe, folder, cluster)
            task_bytes = start.check_stages(recipe, run.model, cluster)
            if cluster.is_main:
                start.check_space(folder, recipe, task_bytes)
            if checkpoint:
                start.check_resume(checkpoint, recipe, folder, accept_changes)
                run.resume(checkpoint)
                first_stage = max(first_stage, recipe.stage_index(run.progress.stage))
            elif not force:
                folder.refuse_to_overwrite()
            if init and not checkpoint:
                start.load_initial_weights(run.model, init)
            stages = [stage for stage in recipe.stages[first_stage:] if not run.progress.has_finished(stage)]
            if init or run.progress.total_steps:
                start.warn_of_new_tokens(recipe, run.model, stages, str(out if checkpoint else init))
            run.open_data(data, valid)
            if checkpoint and checkpoint.corpus != run.corpus.fingerprint():
                say("The data has changed since the checkpoint, so the run will differ from an unbroken one")
            del checkpoint
        try:
            finished = run.train(stages)
        except torch.cuda.OutOfMemoryError as error:
            raise TrainingError("the GPU's memory is full; raise run.accumulate with --set, and resume") from error
    cluster.close()
    return finished


class Run:
    def __init__(self, recipe: Recipe, folder: RunFolder, cluster: Cluster) -> None:
        self.recipe = recipe
        self.folder = folder
        self.cluster = cluster
        torch.manual_seed(recipe.seed)
        self.model = recipe.task_type.model_type(recipe.model)  # type: ignore[call-arg]
        self.progress = Progress(stage="")
        self.corpus = Corpus.of([])
        self._valid_clips: list[np.ndarray] = []
        self._trainer_state: dict = {}  # of the last stage that ran
        self._report: Report | None = None
        self._clocks = (time.monotonic(), time.process_time())
        self._saved_at = time.monotonic()

    def resume(self, checkpoint: Checkpoint) -> None:
        self.model.load_state_dict(checkpoint.model)
        self.progress, self._trainer_state = checkpoint.progress, checkpoint.trainer
        say(f"Resuming {self.folder.path} after step {self.progress.step} of stage {self.progress.stage}")

    def open_data(self, data: Sequence[Path], valid: Sequence[Path]) -> None:
        run = self.recipe.run
        self.corpus, held_out, validated = split_data(self.recipe, data, valid, self.folder.cache)
        say(f"Training on {self.corpus}" + (f"; held out {held_out}" if held_out else ""))
        if self.cluster.is_main:
            self._valid_clips = choose_clips(validated, run.valid_clips, run.valid_seconds)
            if run.valid_clips and not self._valid_clips:
                say("There is nothing to validate on; give --valid")

    def train(self, stages: Sequence[Stage]) -> bool:
        progress = self.progress
        weights = sum(weight.numel() for weight in self.model.parameters())
        say(f"{weights:,} parameters on {self.cluster.size} × {self.cluster.device.type}")
        if self.cluster.is_main and progress.begun:
            save_model(self.model, self.folder.model)  # a kill may have come between the checkpoint and this
        try:
            with _stop_request() as stop:
                for index, stage in enumerate(stages):
                    if not self._train_stage(stage, sum(later.steps for later in stages[index + 1 :]), stop):
                        say(f"Saved after step {progress.step} of stage {progress.stage}; the same command resumes")
                        return False
        finally:
            if self._report:
                self._report.close()
        say(
            f"Finished {progress.total_steps} steps ({progress.skipped_steps} skipped) in {clock(progress.seconds)}, "
            f"with {clock(progress.processor_seconds)} of processor time"
        )
        return True

    def _train_stage(self, stage: Stage, later_steps: int, stop: threading.Event) -> bool:
        cluster, progress, settings = self.cluster, self.progress, self.recipe.run
        size = stage.batch_size // cluster.size
        share = range(cluster.rank * size, (cluster.rank + 1) * size)
        batches = Batches(self.recipe.task_type, self.corpus, stage, self.recipe.seed, share)
        trainer = self._begin(stage, batches)
        if cluster.is_main and not self._report:
            self._report = Report(self.folder, progress, settings.log_every)
            self._report.audio("target", self._valid_clips)
        reporting = self._report.of_stage(stage, later_steps) if self._report else nullcontext()
        skipped_in_a_row = 0
        with reporting, closing(batches.from_step(progress.step, settings.workers)) as stream:
            for batch in stream:
                metrics = trainer.step(batch, progress.step, partial(batches.torch_seed, progress.step))
                progress.step += 1
                progress.total_steps += 1
                progress.skipped_steps += metrics is None
                skipped_in_a_row = skipped_in_a_row + 1 if metrics is None else 0
                if skipped_in_a_row == min(MOST_SKIPPED_IN_A_ROW, max(2, stage.steps)):
                    raise TrainingError(
                        f"stage {stage.name}: {skipped_in_a_row} steps in a row were not finite; "
                        "lower the learning rate, or check the data"
                    )
                stopping = cluster.any(stop.is_set())
                if self._report:
                    self._after_step(trainer, self._report, metrics, stopping)
                if stopping and (later_steps or progress.step < stage.steps):
                    return False
        self._trainer_state = {"discriminator": trainer.state_dict()["discriminator"]}
        return True

    def _begin(self, stage: Stage, batches: Batches) -> Trainer:
        torch.manual_seed(batches.torch_seed(0, stage.batch_size))  # an index that no example has
        trainer = Trainer(self.recipe.task_type(self.model, stage), self.cluster, self.recipe.run.accumulate)
        state, self._trainer_state = self._trainer_state, {}
        if stage.name == self.progress.stage:
            trainer.load_state_dict(state)
            return trainer
        if not stage.new_discriminator:
            trainer.inherit_discriminator(state.get("discriminator"))
        with torch.no_grad():
            trainer.task.before_stage(batches.for_preparation(self.cluster.device))
        self.cluster.copy_from_main(trainer.task)
        self.progress.stage, self.progress.step = stage.name, 0
        self.progress.begun.append(stage.name)
        if self.cluster.is_main and not self.progress.total_steps:
            self._save(trainer)
        return trainer

    def _after_step(self, trainer: Trainer, report: Report, metrics: dict[str, float] | None, stopping: bool) -> None:
        settings, step = self.recipe.run, self.progress.step
        last = step == trainer.stage.steps
        self._count_time()
        report.step(metrics)
        if self._valid_clips and (last or (settings.validate_every and step % settings.validate_every == 0)):
            report.validation(*validate(self.model, self._valid_clips, self.cluster.device))
        if last or stopping or time.monotonic() - self._saved_at >= 60 * settings.checkpoint_minutes:
            self._save(trainer)

    def _count_time(self) -> None:
        before, self._clocks = self._clocks, (time.monotonic(), time.process_time())
        self.progress.seconds += self._clocks[0] - before[0]
        self.progress.processor_seconds += self._clocks[1] - before[1]

    def _save(self, trainer: Trainer) -> None:
        stage, progress = trainer.stage, self.progress
        if not all(weight.isfinite().all() for weight in trainer.task.parameters()):
            raise TrainingError(
                f"stage {stage.name}: the weights overflowed and were not saved; lower the learning rate"
            )
        if progress.step == stage.steps:
            save_model(self.model, self.folder.stages / f"{stage.name}.safetensors")
        self._count_time()
        weights = self.model.state_dict()
        self.folder.save(
            Checkpoint(progress, self.recipe.flat(), self.corpus.fingerprint(), weights, trainer.state_dict())
        )
        save_model(self.model, self.folder.model)
        self._saved_at = time.monotonic()


@contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Turn Ctrl-C or SIGTERM into a request to save and stop. A second Ctrl-C acts as usual."""
    requested = threading.Event()
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()

    def request(number: int, frame: object) -> None:
        requested.set()
        # SIGTERM comes twice when a scheduler signals a whole job and torchrun passes its own on.
        if number == signal.SIGINT:
            signal.signal(number, usual[number])

    usual: dict = {number: signal.signal(number, request) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)

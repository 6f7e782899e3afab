"""Checks at the start of a run, and the weights that it starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from lilac_codec.errors import TrainingError
from lilac_codec.models.base import Model
from lilac_codec.models.loading import load_model
from lilac_codec.training.cluster import Cluster
from lilac_codec.training.folder import Checkpoint, RunFolder, require_space
from lilac_codec.training.messages import say
from lilac_codec.training.recipe import Recipe
from lilac_codec.training.stage import Stage
from lilac_codec.training.trainer import shapes

SPARE_BYTES = 20_000_000  # for the logs


def check_batches(recipe: Recipe, processes: int) -> None:
    parts = processes * recipe.run.accumulate
    for stage in recipe.stages:
        if stage.batch_size % parts:
            raise TrainingError(
                f"stages.{stage.name}.batch_size is {stage.batch_size}; make it a multiple of {parts} "
                f"({processes} processes × run.accumulate {recipe.run.accumulate})"
            )


def inherited_sizes(checkpoint: Checkpoint | None, init: str) -> dict[str, Any]:
    """The `[model]` table of the run that resumes, or else of the model that a new run starts from."""
    if checkpoint:
        return {key[len("model.") :]: size for key, size in checkpoint.recipe.items() if key.startswith("model.")}
    return asdict(load_model(init).config) if init else {}


def check_stages(recipe: Recipe, model: Model, cluster: Cluster) -> int:
    """Build every stage's task, so that a bad one fails now and not in an hour. Gives the largest one's bytes."""
    sizes = []
    for stage in recipe.stages:
        try:
            task = recipe.task_type(model, stage)
            task.optimizers()
        except ValueError as error:
            raise TrainingError(f"stages.{stage.name}: {error}") from error
        examples = stage.batch_size // cluster.size // recipe.run.accumulate
        if (needed := examples * task.least_bytes_per_example()) > cluster.memory_bytes:
            raise TrainingError(
                f"stages.{stage.name}: {examples} examples at once need over {needed / 1e9:,.0f} GB of memory, and "
                f"there are {cluster.memory_bytes / 1e9:.0f}; raise run.accumulate or lower batch_size with --set"
            )
        sizes.append(sum(tensor.nbytes for tensor in task.state_dict().values()))
    return max(sizes)


def check_space(folder: RunFolder, recipe: Recipe, task_bytes: int) -> None:
    checkpoint = 4 * task_bytes  # weights, two moments and the average
    needed = 2 * checkpoint + (2 + len(recipe.stages)) * task_bytes  # a file and its replacement exist at once
    held = sum(path.stat().st_size for path in (folder.checkpoint, folder.model) if path.exists())
    require_space(folder.path, needed + SPARE_BYTES - held, "checkpoints")


def check_resume(checkpoint: Checkpoint, recipe: Recipe, folder: RunFolder, accept_changes: bool) -> None:
    """Refuse a recipe that contradicts the steps already done. The current stage may grow or shrink."""
    progress, settings = checkpoint.progress, recipe.flat()
    begun = tuple(f"stages.{name}." for name in progress.begun)
    for key, old in checkpoint.recipe.items():
        new = settings.get(key, old)
        if new == old or key == f"stages.{progress.stage}.steps":
            continue
        change = f"{folder.path}: was trained with {key} = {old!r}, not {new!r}"
        if key == "task" or key.startswith("model."):
            raise TrainingError(f"{change}; undo that, or change --out")
        if key == "seed" or key.startswith(begun):
            if not accept_changes:
                raise TrainingError(f"{change}; undo that, change --out, or add --accept-changes")
            say(f"Changed {key} from {old!r} to {new!r}")
    if progress.stage not in (stage.name for stage in recipe.stages):
        raise TrainingError(f"{folder.path}: stopped in stage {progress.stage}, which the recipe lacks; change --out")


def load_initial_weights(model: Model, source: str) -> None:
    """Take the whole analysis from `source`, and as much of the rest as fits."""
    saved = load_model(source, limits=False)  # a recipe may be past them, and the file must hold what it claims
    if saved.kind != model.kind or shapes(saved.analysis.state_dict()) != shapes(model.analysis.state_dict()):
        raise TrainingError(f"--init {source}: its analysis is not the recipe's; make the [model] table match it")
    wanted = shapes(model.state_dict())
    fitting = {name: tensor for name, tensor in saved.state_dict().items() if wanted.get(name) == tensor.shape}
    model.load_state_dict(fitting, strict=False)
    say(f"Starting from {source}: {len(fitting)} of {len(wanted)} tensors fit")
    if model.analysis_id() != saved.analysis_id():
        say(f"warning: the recipe's [model] quantises otherwise than {source}, so their tokens differ")


def warn_of_new_tokens(recipe: Recipe, model: Model, stages: Sequence[Stage], source: str) -> None:
    """Say so if `stages` train the analysis that came from `source`, since it alone defines what tokens mean."""
    analysis, changing = set(model.analysis.parameters()), []
    for stage in stages:
        groups = [group for each in recipe.task_type(model, stage).optimizers() for group in each.param_groups]
        if any(group["lr"] and not analysis.isdisjoint(group["params"]) for group in groups):
            changing.append(stage.name)
    if changing:
        say(
            f"warning: this run changes the analysis of {source} (in {', '.join(changing)}), so the new model will not "
            f"open its files or share its tokens; to keep them, start a run that trains the fill alone: "
            f"{recipe.task_type.fill_alone}"
        )

"""Reading the checkpoints that earlier releases stored."""

from collections.abc import Mapping
from typing import Any

from lilac_codec.models.registry import KINDS

_RENAMED_SETTINGS = {
    "critic_learning_rate": "discriminator_learning_rate",
    "critic_fft_sizes": "discriminator_fft_sizes",
    "critic_fft_channels": "discriminator_fft_channels",
    "critic_width": "discriminator_width",
    "exclude_readers": "exclude_speakers",
    "reader_pattern": "speaker_pattern",
    "valid_readers": "valid_speakers",
    "held_out_readers": "held_out_speakers",
}
# Bundled recipes whose stages were replaced, each with the first stages that it had. A checkpoint does not hold its
# recipe's name, so these tell its runs from those of a recipe that was named by mistake.
REPLACED_RECIPES = {"compact-fill": ["refiner", "texture", "long"]}


def current_checkpoint(contents: dict[str, Any]) -> dict[str, Any]:
    """What `RunFolder.save` wrote in any release, with today's keys."""
    trainer, task = contents["trainer"], contents["recipe"]["task"]
    if "critic" in trainer:
        weights = trainer["discriminator"] = trainer.pop("critic")
        if weights and task == "compact":
            trainer["discriminator"] = {name.replace("judges.", "members."): value for name, value in weights.items()}
    defaults = KINDS[task].model_type.config_type.former_defaults if task in KINDS else {}
    settings = {f"model.{name}": value for name, value in defaults.items()}
    for key, value in contents["recipe"].items():
        table, dot, name = key.rpartition(".")
        settings[table + dot + _RENAMED_SETTINGS.get(name, name)] = value
    return contents | {"recipe": settings}


def replaced_recipe(name: str, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """A checkpoint's dotted `settings` as nested tables, if they come from stages that the recipe `name` has lost."""
    tables: dict[str, Any] = {}
    for key, value in settings.items():
        *parents, last = key.split(".")
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        table[last] = value
    first_stages = REPLACED_RECIPES[name]
    return tables if list(tables["stages"])[: len(first_stages)] == first_stages else None

"""`lilac train`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from lilac_codec.cli import options
from lilac_codec.cli.targets import folder_path
from lilac_codec.distribution import require_extra

INTERRUPTED = 130


def train(
    recipe: Annotated[str, typer.Argument(help="compact, adapt, paper, another bundled recipe, or a TOML file.")],
    data: Annotated[list[Path], typer.Option(help="A folder of speech or of shards, or a manifest. May be repeated.")],
    out: Annotated[Path, typer.Option(help="The run's folder. A run that is already there resumes.")],
    valid: Annotated[
        list[Path] | None, typer.Option(help="Speech to validate on. Without it, some of the data is held out.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change the recipe: steps=100, run.workers=4, model.hidden=64."
        ),
    ] = None,
    column: options.Column = None,
    init: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Start a new run from this model's weights.")
    ] = None,
    stage: Annotated[str | None, typer.Option(metavar="NAME", help="Skip the stages before this one.")] = None,
    device: Annotated[str | None, typer.Option(help="cpu, cuda, cuda:1 or mps. By default, a GPU if any.")] = None,
    accept_changes: Annotated[
        bool, typer.Option("--accept-changes", help="Resume although the settings of a begun stage have changed.")
    ] = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Start again, overwriting the run in --out.")] = False,
    held_out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Do not train, but write the speech that the run holds out, for eval."),
    ] = None,
) -> None:
    """Train a model, or resume the run in --out. The folder then serves as --model."""
    require_extra("training", "train", "accelerate", "pydantic", "scipy", "tensorboard")

    from lilac_codec.training import loop
    from lilac_codec.training.held_out import write_held_out
    from lilac_codec.training.recipe import load_recipe

    overrides = [*(overrides or ()), *[f"data.columns={json.dumps(column, ensure_ascii=False)}"] * bool(column)]
    settings = load_recipe(recipe, overrides, resuming=None if force else folder_path(out))
    if held_out:
        return write_held_out(settings, data, out, held_out, valid or ())
    finished = loop.train(
        settings,
        data,
        folder_path(out),
        valid=valid or (),
        init=init,
        stage=stage,
        device=device,
        accept_changes=accept_changes,
        force=force,
    )
    if not finished:
        raise typer.Exit(INTERRUPTED)

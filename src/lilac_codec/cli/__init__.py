"""The `lilac` command. Command modules import torch only when they run."""

from __future__ import annotations

import typer

from lilac_codec.cli.console import say
from lilac_codec.cli.drift import drift
from lilac_codec.cli.eval import evaluate
from lilac_codec.cli.train import train
from lilac_codec.errors import LilacError

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.command()(train)
app.command("eval")(evaluate)
app.command()(drift)


def main(arguments: list[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    try:
        app(arguments, prog_name="lilac")
    except SystemExit as stop:
        return int(stop.code or 0)
    except LilacError as error:
        say(f"error: {error}")
        return 1
    return 0

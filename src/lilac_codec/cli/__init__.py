"""The `lilac` command. Command modules import NumPy and torch only when they run."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated

import typer

from lilac_codec import __version__
from lilac_codec.cli import listen
from lilac_codec.cli.decode import decode
from lilac_codec.cli.downstream import downstream
from lilac_codec.cli.drift import Drift
from lilac_codec.cli.edit import edit
from lilac_codec.cli.encode import encode
from lilac_codec.cli.eval import Evaluate
from lilac_codec.cli.export import export
from lilac_codec.cli.info import info
from lilac_codec.cli.join import join
from lilac_codec.cli.repair import repair
from lilac_codec.cli.train import train
from lilac_codec.cli.verify import verify
from lilac_codec.console import say
from lilac_codec.distribution import distribution_name, refuse_both
from lilac_codec.errors import LilacError

# Plain help, because importing Rich would take a third of the time that `lilac --help` has.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
app.command()(encode)
app.command()(decode)
app.command()(edit)
app.command()(join)
app.command()(info)
app.command()(repair)
app.command()(verify)
app.command("eval")(Evaluate)
app.command("drift")(Drift)
app.command()(downstream)
app.command()(train)
app.command()(export)
app.add_typer(listen.app, name="listen")

_INTERRUPTED = 128 + signal.SIGINT


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"{distribution_name()} {__version__}")
        raise typer.Exit


@app.callback()
def _lilac(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """A speech codec of 750 to 3,000 b/s whose decoded audio encodes to the same tokens again."""


def main(arguments: list[str] | None = None) -> int:
    """Run a command line and return its exit status. A user's mistake is one line on standard error."""
    try:
        with _exit_on_termination():
            refuse_both()
            status = _run(arguments)
            sys.stdout.flush()
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except typer.Exit as stop:
        return stop.exit_code
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except BrokenPipeError:
        with suppress(OSError, ValueError):  # or Python would complain when it flushes at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (LilacError, OSError) as error:
        say(f"error: {error}")
        return 1
    except Exception as error:
        if not hasattr(error, "format_message"):  # usage errors have no class that all versions of Typer export
            raise
        command = getattr(getattr(error, "ctx", None), "command_path", "lilac")
        say(f"error: {error.format_message().rstrip('.')}; see `{command} --help`")
        return getattr(error, "exit_code", 2)
    return status if isinstance(status, int) else 0


def _run(arguments: list[str] | None) -> object:
    match sys.argv[1:] if arguments is None else arguments:
        case []:
            arguments = ["--help"]
        # Typer imports pydantic to parse any argument, which takes longer than all the rest of `lilac info`.
        case ["info", source, *rest] if rest in ([], ["--json"]) and not source.startswith("-"):
            info([source], as_json=bool(rest))
            return 0
    return app(arguments, prog_name="lilac", standalone_mode=False)


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Let `kill` and a job's time limit unwind like Ctrl-C, so that unfinished files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)

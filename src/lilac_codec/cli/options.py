"""Options that several commands share. Defaults are given where they are used: `model: Model = DEFAULT_MODEL`."""

from typing import Annotated

import typer

DEFAULT_MODEL = "compact"

Model = Annotated[
    str,
    typer.Option("--model", "-m", help="compact (bundled), published, a weights file, a trained folder or a hub name."),
]
Device = Annotated[str | None, typer.Option("--device", help="cpu (the default), cuda, cuda:1 or mps.")]
Force = Annotated[bool, typer.Option("--force", "-f", help="Overwrite what exists.")]
Whole = Annotated[
    bool,
    typer.Option("--whole", help="Code a long clip in one piece with a model that would cut it into segments."),
]

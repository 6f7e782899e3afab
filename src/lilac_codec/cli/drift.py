"""`lilac drift`."""

from dataclasses import dataclass
from typing import Annotated

import typer

from lilac_codec.cli.experiment import Channels, Request


@dataclass(frozen=True)
class Drift(Request):
    """Decode and encode again and again, and measure what changes.

    Prints token agreement and quality, and writes a report with the plots. The default metrics here also include
    speaker similarity and equal error rate by Resemblyzer.
    """

    clips: Annotated[int, typer.Option(min=1, metavar="N", help="At most so many, evenly from the speakers.")] = 100
    cycles: Annotated[int, typer.Option(min=1, metavar="N", help="How often each clip is encoded again.")] = 100
    via: Channels = None

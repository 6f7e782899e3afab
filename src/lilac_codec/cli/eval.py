"""`lilac eval`."""

from typing import Annotated

import typer

from lilac_codec.cli import experiment, options


def evaluate(
    data: experiment.Data,
    out: experiment.Out,
    models: experiment.Models = None,
    codecs: experiment.Codecs = None,
    metrics: experiment.Metrics = None,
    clips: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Take only so many clips, evenly from the speakers.")
    ] = None,
    asr: experiment.Asr = "small",
    language: experiment.Language = "en",
    weights: experiment.Weights = None,
    examples: experiment.Examples = 3,
    jobs: experiment.Jobs = None,
    device: options.Device = None,
    whole: options.Whole = False,
    force: experiment.Replace = False,
    fresh: experiment.Fresh = False,
) -> None:
    """Measure quality on a folder of speech, beside other codecs.

    Prints the table, and writes a report to read and hear: index.html, results.json and clips.csv.
    """
    experiment.conduct(experiment.Request(**locals()))

"""`lilac downstream`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from lilac_codec.cli import experiment, options
from lilac_codec.console import say, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.files.atomic import refuse_existing

DEFAULT_CHANNELS = "none,mp3:32,shift:24"


def downstream(
    train: Annotated[Path, typer.Argument(help="Speech to train on: a folder or a manifest.")],
    held_out: Annotated[Path, typer.Argument(help="Speech of other speakers, to score.")],
    out: experiment.Out,
    models: experiment.Models = None,
    codecs: experiment.Codecs = None,
    bitrates: experiment.Bitrates = None,
    variants: Annotated[
        experiment.Names, typer.Option("--variant", metavar="VARIANT,...", help="free or oracle[-STEPS], as in drift.")
    ] = None,
    via: experiment.Channels = [DEFAULT_CHANNELS],  # noqa: B006 (never changed)
    cycles: Annotated[int, typer.Option(min=1, metavar="N", help="The most round trips.")] = 100,
    clips: Annotated[int, typer.Option(min=1, metavar="N", help="Held-out clips, evenly from the speakers.")] = 100,
    train_clips: Annotated[int, typer.Option(min=1, metavar="N", help="Training clips, likewise.")] = 2000,
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="Training steps for each model.")] = 3000,
    seed: Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="Of the training.")] = 0,
    column: options.Column = None,
    weights: experiment.Weights = None,
    jobs: experiment.Jobs = None,
    timeout: experiment.Timeout = None,
    device: options.Device = None,
    whole: options.Whole = False,
    no_limits: experiment.AnyModel = False,
    force: experiment.Replace = False,
    fresh: experiment.Fresh = False,
) -> None:
    """Measure what round trips do to a language model of the tokens.

    Trains one small model for each codec on first-pass tokens, and scores held-out speech after 0, 1, 10 and 100 round
    trips. Prints tables, and writes a plot.
    """
    experiment.require_extra()
    from lilac_codec.evaluation.clips import balance, find_clips
    from lilac_codec.evaluation.downstream import report, summary
    from lilac_codec.evaluation.downstream.bench import DownstreamBench
    from lilac_codec.evaluation.downstream.experiment import Design, Experiment
    from lilac_codec.evaluation.scorers.base import ScorerOptions
    from lilac_codec.evaluation.store import open_store
    from lilac_codec.evaluation.workers import Worker

    out = experiment.report_folder(out)
    for name in () if force else report.FILES:
        refuse_existing(out / name)
    design = Design(
        balance(find_clips(train, warn, Columns.parse(column)), train_clips),
        balance(find_clips(held_out, warn, Columns.parse(column)), clips),
        experiment.read_codecs(models, codecs, whole, variants, bitrates, limits=not no_limits),
        experiment.read_channels(via),
        ScorerOptions(device or "cpu", weights=experiment.read_weights(weights)),
        cycles,
        steps,
        seed,
        timeout,
    )
    with closing(Worker(DownstreamBench, design.options)) as worker:
        prepared = Experiment(design, worker)
        with open_store(out, fresh=fresh) as store:
            findings = prepared.run(store, jobs)
            results = summary.summarise(design, findings)
            report.write_report(out, results, summary.clip_lines(design, findings), overwrite=force)
    experiment.print_tables(report.markdown(results))
    for warning in findings.warnings:
        warn(warning)
    say(f"Plot: {out / report.PLOT}")

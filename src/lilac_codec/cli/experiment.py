"""The options of the evaluating commands, and the run from DATA to the report of `lilac eval` and `lilac drift`."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lilac_codec.cli import options
from lilac_codec.cli.targets import folder_path
from lilac_codec.console import say, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.distribution import require_torch
from lilac_codec.errors import EvaluationError, OutputError

if TYPE_CHECKING:
    from lilac_codec.evaluation.channels import Channel
    from lilac_codec.evaluation.codecs import Entry
    from lilac_codec.evaluation.experiment import Design

Names = list[str] | None

Data = Annotated[Path, typer.Argument(help="A folder of speech, a manifest (a table, JSON lines or a list) or a clip.")]
AnyModel = Annotated[bool, typer.Option("--no-limits", help="Take a model of any size.")]
Models = Annotated[
    Names,
    typer.Option(
        "--model",
        "-m",
        metavar="[NAME=]MODEL",
        help="compact (the default), published, a weights file, a trained folder, a hub name, or none. Repeatable.",
    ),
]
Codecs = Annotated[
    Names,
    typer.Option(
        "--codec",
        "-c",
        metavar="[NAME=]CODEC,...",
        help="Others to compare: compact-BITRATE, codec2-700c, codec2-1200, opus[-KBPS], encodec[-KBPS], "
        "mimi[-CODEBOOKS], dac[-CODEBOOKS], snac, speechtokenizer[-CODEBOOKS], dualcodec[-CODEBOOKS], "
        "funcodec[-CODEBOOKS], lfsc, lowpass-KHZ, or your own as module:object.",
    ),
]
Bitrates = Annotated[
    Names,
    typer.Option("--bitrate", metavar="B/S,...", help="A row for each model at each of these, such as 750,1500."),
]
Variants = Annotated[
    Names,
    typer.Option(
        "--variant",
        metavar="VARIANT,...",
        help="Another row for each model: effort-1 (the encoder searches), unquantised (no rounding), "
        "oracle[-STEPS] (the fill fitted to each clip) or free (the compact decoder without its guarantee).",
    ),
]
Metrics = Annotated[
    Names,
    typer.Option(
        "--metrics",
        metavar="METRIC,...",
        help="pesq, stoi, si_snr, mcd, mel_distance (these five are 'default'), distill_mos, dnsmos, "
        "resemblyzer_similarity (with them, 'offline'), dwer, wer, utmos, scoreq, speaker_similarity, "
        "paper_mcd, paper_mel_distance; or paper, all, none.",
    ),
]
Weights = Annotated[
    Names,
    typer.Option(metavar="NAME=PATH", help="A local copy of utmos, scoreq, wavlm, or a neural codec."),
]
Channels = Annotated[
    Names,
    typer.Option(
        metavar="CHANNEL,...",
        help="What lies between decoding and encoding: none, pcm16, 48k, 44.1k, 16k, mp3[:KBPS], gain:DB or "
        "shift:SAMPLES. Each gets its own row; a+b is one after the other.",
    ),
]
Out = Annotated[Path, typer.Option("--out", "-o", help="The report's folder. An interrupted run there is resumed.")]
Jobs = Annotated[
    int | None, typer.Option("--jobs", "-j", min=1, metavar="N", help="Processes. By default one a core, up to 8.")
]
Timeout = Annotated[
    int | None,
    typer.Option(min=1, metavar="SECONDS", help="For one pass or score. By default 120, and 30 a second of audio."),
]
Replace = Annotated[bool, typer.Option("--force", "-f", help="Replace a report, reusing scores that apply.")]
Fresh = Annotated[bool, typer.Option("--fresh", help="Discard the saved scores, and measure all again.")]


@dataclass(frozen=True)
class Request:
    """A command line. Typer reads the options from the fields, and runs the command by building one."""

    data: Data
    out: Out
    models: Models = None
    codecs: Codecs = None
    bitrates: Bitrates = None
    variants: Variants = None
    metrics: Metrics = None
    clips: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only so many, evenly from speakers.")] = None
    column: options.Column = None
    compare: Annotated[
        bool, typer.Option("--compare", help="Test the first row against each other one, with Holm's correction.")
    ] = False
    asr: Annotated[
        str, typer.Option(help="For dwer and wer: a Whisper size (tiny to large-v3), wav2vec2, or another such model.")
    ] = "small"
    language: Annotated[str, typer.Option(help="The language that Whisper transcribes.")] = "en"
    weights: Weights = None
    examples: Annotated[int, typer.Option(min=0, metavar="N", help="How many clips the report plays.")] = 3
    jobs: Jobs = None
    timeout: Timeout = None
    device: options.Device = None
    whole: options.Whole = False
    no_limits: AnyModel = False
    force: Replace = False
    fresh: Fresh = False

    def __post_init__(self) -> None:
        conduct(self)


def conduct(request: Request) -> None:
    require_extra()
    from lilac_codec.evaluation.clips import as_unicode
    from lilac_codec.evaluation.experiment import open_experiment
    from lilac_codec.evaluation.report import finished_report, is_whole, write_report
    from lilac_codec.evaluation.store import open_store
    from lilac_codec.evaluation.summary import summarise

    out = report_folder(request.out)
    design = _design(request)
    earlier = None if request.force else finished_report(out)
    with open_experiment(design) as experiment:
        for name, reason in experiment.unavailable.items():
            warn(f"{name} cannot run: {reason}")
        if earlier:
            if request.fresh or earlier["fingerprint"] != experiment.fingerprint() or not is_whole(out, earlier):
                raise OutputError(f"{out}: holds another report; add --force to replace it, or choose another --out")
            say("This report is already there, and is left as it is.")
            return _show(earlier, out)
        with open_store(out, fresh=request.fresh) as store:
            experiment.run(store, request.jobs)
            summary = summarise(experiment, store)
            summary.results["data"] = as_unicode(request.data)
            write_report(out, summary, overwrite=request.force)
    _show(summary.results, out)


def _design(request: Request) -> "Design":
    from lilac_codec.evaluation.clips import balance, find_clips, with_transcripts
    from lilac_codec.evaluation.experiment import Design
    from lilac_codec.evaluation.metrics import choose_metrics
    from lilac_codec.evaluation.scorers.base import ScorerOptions

    cycles, via = getattr(request, "cycles", None), getattr(request, "via", None)  # of `lilac drift`
    names, drift = _split(request.metrics) or ["default"], cycles is not None
    metrics = choose_metrics(names, drift=drift, transcripts=False)
    channels = read_channels(via)
    entries = read_codecs(
        request.models, request.codecs, request.whole, request.variants, request.bitrates, limits=not request.no_limits
    )
    weights = read_weights(request.weights)
    clips = balance(find_clips(request.data, warn, Columns.parse(request.column)), request.clips)
    if any(metric.scorer == "recogniser" for metric in metrics):
        clips = with_transcripts(clips)
        metrics = choose_metrics(names, drift=drift, transcripts=any(clip.transcript for clip in clips))
    scoring = ScorerOptions(request.device or "cpu", request.asr, request.language.lower(), weights)
    return Design(
        clips, entries, metrics, scoring, cycles, channels, request.examples, request.timeout, request.compare
    )


def require_extra() -> None:
    require_torch("evaluation", "eval")
    from lilac_codec.evaluation.optional import require

    for module in ("jinja2", "joblib", "matplotlib"):
        require(module)


def report_folder(out: Path) -> Path:
    out = folder_path(out)
    if out.exists() and not out.is_dir():
        raise OutputError(f"{out}: is a file; give --out a folder")
    return out


def read_channels(via: Names) -> "tuple[Channel, ...]":
    from lilac_codec.evaluation.channels import NO_CHANNEL, Channel

    return tuple(dict.fromkeys(map(Channel.parse, _split(via) or [NO_CHANNEL])))


def read_codecs(
    models: Names, codecs: Names, whole: bool, variants: Names = None, bitrates: Names = None, *, limits: bool = True
) -> "tuple[Entry, ...]":
    from lilac_codec.evaluation.codecs import parse_entries

    if bad := [text for text in _split(bitrates) if not re.fullmatch(r"[1-9]\d{2,8}", text)]:
        raise EvaluationError(f"--bitrate {bad[0]}: give bits a second, with commas only between rates: 750,1500")
    models, rates = models or [options.DEFAULT_MODEL], list(map(int, _split(bitrates)))
    return parse_entries(models, _split(codecs), whole=whole, limits=limits, variants=_split(variants), bitrates=rates)


def read_weights(values: Names) -> dict[str, str]:
    if bad := [text for text in values or () if not all(text.partition("="))]:
        raise EvaluationError(f"--weights {bad[0]}: write it as NAME=PATH, such as utmos=utmos_state_dict.pt")
    return dict(text.split("=", 1) for text in values or ())


def print_tables(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"  # a legacy code page has no arrows
    print(text.encode(encoding, "replace").decode(encoding), end="")


def _split(values: Names) -> list[str]:
    return [part.strip() for value in values or () for part in value.split(",") if part.strip()]


def _show(results: dict[str, Any], out: Path) -> None:
    from lilac_codec.evaluation.report import PAGE
    from lilac_codec.evaluation.report.tables import gaps, markdown

    print_tables(markdown(results))
    for gap in gaps(results):
        say(gap)
    say(f"Report: {out / PAGE}")
    for name, codec in results["codecs"].items():
        if len(codec["failed"]) == results["clips"]:
            raise EvaluationError(f"codec {name} failed on every clip; fix it, and run again with --force")

"""`lilac listen`."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from lilac_codec.cli import experiment, options
from lilac_codec.cli.targets import folder_path
from lilac_codec.console import say, shell_word, show, warn
from lilac_codec.corpus.columns import Columns
from lilac_codec.distribution import require_extra

app = typer.Typer(rich_markup_mode=None, help="Build, serve and analyse a MUSHRA-style listening test.")
_require = partial(require_extra, "the listening test", "listen")


@app.command()
def build(
    data: Annotated[list[Path], typer.Argument(help="Speech, as `lilac eval` takes it. Each is one corpus.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The test's folder.")],
    models: experiment.Models = None,
    codecs: experiment.Codecs = None,
    bitrates: Annotated[
        list[str] | None,
        typer.Option("--bitrate", metavar="B/S,...", help="A condition for each model at each, such as 750,1500."),
    ] = None,
    clips: Annotated[int, typer.Option(min=1, metavar="N", help="Clips to rate, evenly from the corpora.")] = 9,
    column: options.Column = None,
    weights: experiment.Weights = None,
    device: options.Device = None,
    no_limits: experiment.AnyModel = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Replace a test that has no ratings.")] = False,
) -> None:
    """Make a test from speech and codecs.

    Adds the hidden reference, both anchors, a practice trial and two catch trials. The first model, or else the first
    codec, will be compared with each of the others.
    """
    _require("pydantic", "pyloudnorm")
    from lilac_codec.listening.build import build

    entries = experiment.read_codecs(models, codecs, whole=False, bitrates=bitrates, limits=not no_limits)
    sources = experiment.read_weights(weights)
    out = folder_path(out)
    design = build(
        data,
        out,
        entries,
        clips=clips,
        device=device or "cpu",
        weights=sources,
        force=force,
        warn=warn,
        columns=Columns.parse(column),
    )
    scored = [item for item in design.items if item.kind == "test"]
    facts = {
        "trials": f"{len(scored)} to score, a practice and 2 catch trials",
        "conditions": ", ".join(scored[0].files),
    }
    show(facts | {"contrasts": ", ".join(f"{first} minus {second}" for first, second in design.contrasts)})
    say(f"Next: lilac listen serve {shell_word(out)}")


@app.command()
def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of `lilac listen build`.")],
    host: Annotated[str, typer.Option(help="The address to serve on; 0.0.0.0 lets other machines in.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free port.")] = 8000,
) -> None:
    """Serve a test to listeners' browsers, until Ctrl-C.

    Prints the address. Ratings are saved in DIR as they come, and the same command goes on from there.
    """
    _require("fastapi", "uvicorn")
    from lilac_codec.listening import server

    site = server.create_app(folder, warn)
    with server.listen(host, port) as connection:
        print(f"http://{f'[{host}]' if ':' in host else host}:{connection.getsockname()[1]}/", flush=True)
        if host in ("0.0.0.0", "::"):
            say("On other machines, put this one's name or address there. Whoever can reach it can take part.")
        say(f"Serving until Ctrl-C. Afterwards: lilac listen analyse {shell_word(folder)}")
        server.serve(site, connection)


@app.command()
def analyse(
    source: Annotated[Path, typer.Argument(metavar="DIR", help="A test's folder, or a CSV file from webMUSHRA.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="The report's folder: DIR/report, or NAME-report for NAME.csv.")
    ] = None,
    focus: Annotated[
        str | None,
        typer.Option(metavar="CODEC", help="For a CSV file: compare this with each other, and no other pair."),
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="LISTENER", help="Leave out a listener, such as your own dry run.")
    ] = None,
    force: options.Force = False,
) -> None:
    """Screen the listeners, and estimate means and contrasts.

    Prints the tables, and writes a report with plots: index.html, results.json and ratings.csv.
    """
    _require("jinja2", "joblib", "matplotlib", "pydantic", "statsmodels")
    from lilac_codec.listening import analysis, report
    from lilac_codec.listening.ratings import read_ratings
    from lilac_codec.listening.screening import screen

    ratings = read_ratings(source, focus, exclude or ())
    out = folder_path(out or (source.with_name(f"{source.stem}-report") if source.is_file() else source / "report"))
    report.refuse_to_replace(out, source, force)
    results = analysis.analyse(ratings, screen(ratings))
    report.write_report(out, ratings, results, force)
    experiment.print_tables("\n".join(table.markdown() for table in report.estimates(results)))
    for listener, facts in results["listeners"].items():
        if facts["left_out"]:
            name = f" ({facts['name']})" if facts["name"] else ""
            say(f"Left out {listener}{name}: {report.outcome(facts)}.")
    for note in results["notes"]:
        warn(note)
    say(f"{results['kept']} of {len(results['listeners'])} listeners kept. Report: {out / report.PAGE}")

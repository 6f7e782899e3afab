"""The speech that a run holds out, as a folder for `lilac eval`: the paper's in-domain panel."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from lilac_codec.console import track
from lilac_codec.errors import TrainingError
from lilac_codec.evaluation.clips import as_unicode, in_turns
from lilac_codec.evaluation.signals import wav_bytes
from lilac_codec.files.atomic import PARTIAL_PREFIX
from lilac_codec.layout import SAMPLE_RATE
from lilac_codec.training.corpus import Corpus
from lilac_codec.training.folder import RunFolder
from lilac_codec.training.messages import say
from lilac_codec.training.recipe import Recipe
from lilac_codec.training.sources import split_data

MOST_CLIPS = 1000  # 40 speakers of HiFiTTS-2 read for hundreds of hours


def write_held_out(recipe: Recipe, data: Sequence[Path], out: Path, target: Path, valid: Sequence[Path] = ()) -> None:
    """Write to the new folder `target` what `train(recipe, data, out, valid=valid)` holds out of its data."""
    if target.is_symlink() or target.exists():
        raise TrainingError(f"{target}: exists; give --held-out a new folder")
    if any(target.resolve().is_relative_to(path.resolve()) for path in data):
        raise TrainingError(f"{target}: lies in the data, and would be trained on; give --held-out another folder")
    run = RunFolder(out)
    with run.claimed() if recipe.data.cache else nullcontext():
        trained, held_out, _ = split_data(recipe, data, valid, run.cache)
        if (checkpoint := run.load()) and checkpoint.corpus != trained.fingerprint():
            raise TrainingError(f"{out}: was trained on other clips; give the data and settings of that run")
        if not held_out:
            raise TrainingError("this run holds nothing out; name speakers with --set 'data.valid_speakers=[...]'")
        chosen = in_turns(range(len(held_out)), held_out.rows["speaker"].tolist())[:MOST_CLIPS]
        _write(held_out, chosen, target)
    if held_out.spoken_by(trained.speakers[code] for code in set(trained.rows["speaker"].tolist())).any():
        say("warning: the run trains on other clips of these speakers; see data.held_out_speakers")
    say(f"Wrote {len(chosen):,} of the held-out clips, {held_out}, to {target}")


def _write(corpus: Corpus, indices: list[int], target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=target.parent) as scratch:
        (partial := Path(scratch, "clips")).mkdir()
        lines = ["path\tspeaker\tsource\n"]
        for index in track(indices, len(indices), "Writing", "clips"):
            clip, name = corpus.clip(index), f"{index:07d}.wav"
            (partial / name).write_bytes(wav_bytes(corpus.read(index, 0, clip.samples), SAMPLE_RATE))
            lines.append("\t".join(" ".join(as_unicode(x).split()) for x in (name, clip.speaker, clip.name)) + "\n")
        (partial / "manifest.tsv").write_text("".join(lines), "utf-8")
        partial.rename(target)

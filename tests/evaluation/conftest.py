import importlib.util
import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest
import soundfile

from lilac_codec.cli import main


@pytest.fixture(scope="session")
def need():
    """Skip without an optional package or program; on CI, fail."""

    def check(*modules, program=None):
        missing = [name for name in modules if not importlib.util.find_spec(name)]
        missing += [program] if program and not shutil.which(program) else []
        if missing:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")

    return check


@pytest.fixture(scope="session")
def voices(shared):
    """The first 2 s of a clip of each of eight speakers, at 16 kHz, by LibriSpeech name."""
    firsts = {path.name.split("-")[0]: path for path in sorted((shared / "speech/valid").iterdir(), reverse=True)}
    return {path.stem: soundfile.read(path, frames=32000, dtype="float32")[0] for path in sorted(firsts.values())}


@pytest.fixture(scope="session")
def voice(voices):
    return next(iter(voices.values()))


@pytest.fixture
def corpus(tmp_path, voices):
    """Writes a folder of clips: so many of the voices, or the given `{name: samples}`."""

    def write(clips=2):
        if isinstance(clips, int):
            clips = {f"{name}.wav": audio for name, audio in list(voices.items())[:clips]}
        for name, audio in clips.items():
            path = tmp_path / "data" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(os.fsencode(path) if os.name == "posix" else path, audio, 16000, format="WAV")
        return tmp_path / "data"

    return write


@pytest.fixture(scope="session")
def toy():
    """The `--codec` value of a class in toy_codecs.py."""
    return lambda name: f"{Path(__file__).with_name('toy_codecs.py')}:{name}"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """The toy codecs' calls since the last look, as lines of `class action process`."""
    log = tmp_path / "calls.log"
    monkeypatch.setenv("TOY_CODEC_LOG", str(log))

    def take():
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return [line.split() for line in lines]

    return take


@dataclass
class Run:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def results(self):
        assert self.status == 0, self.err
        return json.loads((self.folder / "results.json").read_text("utf-8"))

    @property
    def error(self):
        assert self.status == 1
        assert "Traceback" not in self.err
        return self.err.splitlines()[-1]


@pytest.fixture
def lilac(tmp_path, capsys):
    """Runs a command in this process. Unless told otherwise it uses one job, no LILAC model and SI-SNR alone."""

    def run(command, data, *options, out="report", defaults=True):
        words = [str(option) for option in options]
        for option, value in {"--jobs": "1", "--model": "none", "--metrics": "si_snr"}.items():
            if option not in words and (defaults or option == "--jobs"):
                words += [option, value]
        status = main([command, str(data), "--out", str(tmp_path / out), *words])
        return Run(status, *capsys.readouterr(), tmp_path / out)

    return run

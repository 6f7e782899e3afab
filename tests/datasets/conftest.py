import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq
import pytest
import soundfile

from lilac_codec import read_audio
from lilac_codec.cli import main


@pytest.fixture
def lilac(tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, and require its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
            assert main(list(map(str, arguments))) == status, err.getvalue()
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return run


@pytest.fixture
def encode(lilac):
    """Make a dataset, and return the summary."""

    def run(source, *options, out="out", status=0):
        return json.loads(lilac("encode", source, out, "--format", "parquet", "--json", *options, status=status).out)

    return run


@pytest.fixture
def refusal(lilac):
    """The one line with which a dataset is refused."""

    def run(source, *options, out="out"):
        (line,) = lilac("encode", source, out, "--format", "parquet", *options, status=1).err.splitlines()
        return line

    return run


@pytest.fixture(scope="session")
def command():
    return [sys.executable, "-m", "lilac_codec.cli"]


@pytest.fixture(scope="session")
def wavs(speech):
    """Eight files of different speech, each of two frames."""
    files = [io.BytesIO() for _ in range(8)]
    for index, file in enumerate(files):
        soundfile.write(file, speech[12_000 + 4000 * index :][: 3000 + index], 24000, format="WAV")
    return [file.getvalue() for file in files]


@pytest.fixture(scope="session")
def tokens(codec, wavs):
    found = [np.asarray(codec.encode(*read_audio(wav))).tolist() for wav in wavs]
    assert len(set(map(str, found))) == len(found)
    return found


@pytest.fixture
def talks(tmp_path, wavs):
    """The folder `talks`, with 0.wav to 5.wav."""
    (tmp_path / "talks").mkdir()
    for index in range(6):
        (tmp_path / f"talks/{index}.wav").write_bytes(wavs[index])
    return tmp_path / "talks"


@pytest.fixture
def many(tmp_path, talks):
    """A manifest of 240 rows, which takes long enough to be interrupted."""
    lines = [f"talks/{index % 6}.wav,{index}\n" for index in range(240)]
    (tmp_path / "many.csv").write_text("path,id\n" + "".join(lines))
    return tmp_path / "many.csv"


@pytest.fixture(scope="session")
def rows():
    """A dataset's rows, or one column of them, as any reader of Parquet sees the folder."""

    def read(column=None, folder="out"):
        table = pq.read_table(folder)
        return table[column].to_pylist() if column else table.to_pylist()

    return read


@pytest.fixture(scope="session")
def contents():
    return lambda folder="out": {str(path): path.read_bytes() for path in Path(folder).rglob("*.parquet")}


@pytest.fixture
def load_dataset(tmp_path, monkeypatch):
    import datasets

    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)  # or it would report each load to the hub
    monkeypatch.setattr(datasets.config, "HF_UPDATE_DOWNLOAD_COUNTS", False)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    return lambda folder="out": datasets.load_dataset(str(folder))

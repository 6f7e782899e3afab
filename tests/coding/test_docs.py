import json
import os
import re
import runpy
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec.audio.recording import read_audio
from lilac_codec.bitstream.header import Header
from lilac_codec.bitstream.tokens import lilac_bytes, read_token_file
from lilac_codec.coding.encoding import encode_file
from lilac_codec.layout import Layout

DOCS = Path(__file__).parents[2] / "docs"
VECTORS = Path(__file__).parents[1] / "bitstream/vectors"


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """Run a page's example that mentions `word`, and return its variables."""
    monkeypatch.chdir(tmp_path)

    def run(page, word):
        (code,) = [block for block in blocks(page) if word in block]
        Path("example.py").write_text(code, encoding="utf-8")
        return runpy.run_path("example.py", run_name="__main__")

    return run


@pytest.fixture
def expected(tmp_path, codec, speech):
    """The tokens of the recordings in `talks`."""
    (tmp_path / "talks").mkdir()
    paths = [tmp_path / "talks/a.wav", tmp_path / "talks/b.flac"]
    for path, rate in zip(paths, (24000, 16000), strict=True):
        soundfile.write(path, speech[12_000:24_000], rate)
        encode_file(codec, path, tmp_path / f"tokens/{path.stem}.lilac")
    return [codec.encode(*read_audio(path)).tolist() for path in paths]


def test_the_test_vectors_are_what_the_writer_writes(codec):
    tokens = np.arange(40).reshape(2, 20).T % 16
    written = lilac_bytes(Header(Layout(), bytes.fromhex("0123456789abcdef")), tokens, 4800)
    assert written == bytes.fromhex(blocks("format.md", "text")[0])
    header = Header(codec.layout, codec.analysis_id, compressed=True, tags={"title": "Rest"})
    assert lilac_bytes(header, np.tile(codec.silence, 3), 7680) == bytes.fromhex(blocks("format.md", "text")[1])


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("layout", [Layout(), Layout(640, 5, 16), Layout(160, 1, 5)])
def test_the_second_reader_reads_what_the_writer_writes(example, layout, version):
    read_lilac = example("format.md", "read_lilac")["read_lilac"]
    header = Header(layout, b"analysis", whole=True, version=version)
    for frames in (0, 1, header.chunk_frames - 1, header.chunk_frames, 2 * header.chunk_frames + 3):
        tokens = np.random.default_rng(frames).integers(layout.levels, size=(layout.coordinates, frames))
        samples = max(0, frames * layout.frame_size - 7)
        assert read_lilac(lilac_bytes(header, tokens, samples)) == (tokens.T.tolist(), samples, [])


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.name for path in sorted(VECTORS.glob("*.lilac"))])
def test_the_second_reader_reads_the_compressed_vectors_in_plain_integers(example, name):
    file, tables = read_token_file(VECTORS / name), DOCS.parent / "src/lilac_codec/bitstream/tables"
    stages = [json.loads((tables / f"{stage}.json").read_text()) for stage in file.header.stages]
    found = example("format.md", "read_lilac")["read_lilac"]((VECTORS / name).read_bytes(), stages)
    expected = np.load(VECTORS / "tokens.npy")[: file.header.layout.coordinates]
    assert found == (expected.T.tolist(), file.samples, ["Пример", "", "", "1811"])


@pytest.mark.slow
def test_the_datasets_example(example, expected, monkeypatch):
    if not find_spec("datasets"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the datasets package")
    monkeypatch.setenv("HF_DATASETS_OFFLINE", "1")
    variables = example("corpora.md", "import Audio")
    assert list(variables["tokenised"]["tokens"]) == expected
    row = {"audio": {"path": "b.flac", "bytes": Path("talks/b.flac").read_bytes()}}
    assert variables["tokenise"](row)["tokens"].tolist() == expected[1]


def test_the_data_loader_example(example, expected):
    (batch,) = example("corpora.md", "DataLoader")["batches"]
    assert batch.shape == (2, 8, 20)
    assert [batch[0, :5].T.tolist(), batch[1].T.tolist()] == expected
    assert (batch[0, 5:] == 16).all()


def test_the_file_functions_example(example, expected):
    variables = example("command-line.md", "decode_file")
    assert (variables["seconds"], variables["written"].lost_tokens) == (0.5, 0)
    assert variables["codec"].encode(*read_audio("a.flac")).tolist() == expected[0]

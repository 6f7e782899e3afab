import json
import shutil
import sys
import zlib
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import lilac_codec
from lilac_codec import Codec, ModelError
from lilac_codec.cli import main
from lilac_codec.export import export_model, fourier
from lilac_codec.export.checking import check_graphs
from lilac_codec.export.description import facts_of, source_digest
from lilac_codec.models.compact import CompactConfig, CompactModel
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.runtime.graphs import DESCRIPTION
from lilac_codec.runtime.onnx import BUNDLED, OnnxRuntime

TRAINED = Path(__file__).parents[1] / "release" / "stored" / "compact"  # by `lilac train`, with no refiner
REFRESH = "the shipped graphs are stale; run: lilac export compact --out src/lilac_codec/models/compact --force"


def stirred(model):
    """A new network is all but linear, which would hide much of it from a comparison."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.02 * torch.randn_like(parameter))
    model.analysis.mixer.keep_invertible(model.analysis.split.spread)  # as training does after each step
    return model.eval()


def assert_interchangeable(folder, codec, audio):
    light = Codec(OnnxRuntime(folder))
    tokens = light.encode(audio)
    assert light.analysis_id == codec.analysis_id
    assert np.array_equal(tokens, codec.encode(audio))
    assert np.array_equal(codec.encode(light.decode(tokens)), tokens)
    assert np.array_equal(light.encode(codec.decode(tokens).numpy()), tokens)


def test_the_shipped_graphs_are_those_of_todays_code_and_weights():
    description = json.loads((BUNDLED / DESCRIPTION).read_bytes())
    assert description["source_digest"] == source_digest("compact"), REFRESH
    checksums = {name: zlib.crc32((BUNDLED / name).read_bytes()) for name in description["crc32"]}
    assert description["crc32"] == checksums, REFRESH


def test_the_shipped_description_has_the_constants_that_typescript_takes_from_it(codec):
    description, facts = json.loads((BUNDLED / DESCRIPTION).read_bytes()), facts_of(codec.model)
    for key in ("sample_rate", "input", "most_rounds", "most_owed"):
        assert description[key] == facts[key], REFRESH


def test_the_shipped_graphs_give_what_the_model_gives_and_not_what_another_does(codec):
    check_graphs(codec.model, BUNDLED)
    other = lilac_codec.load().model
    other.fill.head.bias.data += 0.1
    with pytest.raises(ModelError, match="the fill graph does not give what PyTorch"):
        check_graphs(other, BUNDLED)


@pytest.mark.parametrize("path", sorted(BUNDLED.glob("*.onnx")), ids=lambda path: path.stem)
def test_a_shipped_graph_is_standard_and_holds_neither_weights_nor_paths(path):
    model = onnx.load(path, load_external_data=False)
    assert {node.domain for node in model.graph.node} == {""}
    assert path.stat().st_size < 200_000
    assert b".py" not in path.read_bytes()


@pytest.mark.slow
def test_the_command_exports_a_trained_folder(tmp_path, speech, capsys):
    out = tmp_path / "new" / "graphs"
    assert main(["export", str(TRAINED), "--out", str(out)]) == 0
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(map(str, out.iterdir()))
    for path in out.glob("*.onnx"):
        onnx.checker.check_model(path, full_check=True)
    assert_interchangeable(shutil.move(out, tmp_path / "moved"), lilac_codec.load(TRAINED), speech[24000:50000])


@pytest.mark.slow
def test_a_model_with_a_refiner(tmp_path, speech):
    torch.manual_seed(0)
    model = stirred(CompactModel(CompactConfig(8, 8, 2, 8, 2, 8, 2, refiner_width=4, refiner_depth=2)))
    export_model(model, tmp_path)
    assert_interchangeable(tmp_path, Codec(model), speech[24000:50000])


@pytest.mark.slow
def test_the_published_network_gives_its_authors_vectors(shared, tmp_path, speech):
    codec = lilac_codec.load(shared / "published" / "narrow.pt")
    export_model(codec.model, tmp_path)
    light = Codec(OnnxRuntime(tmp_path))
    with np.load(shared / "published" / "vectors.npz") as vectors:
        assert np.array_equal(light.encode(vectors["audio"]), vectors["tokens"])
        for kind in ("", "random_"):
            assert np.abs(light.decode(vectors[f"{kind}tokens"]) - vectors[f"{kind}decoded"]).max() < 1e-4
    for samples in (1, 26000):
        assert_interchangeable(tmp_path, codec, speech[24000 : 24000 + samples])


def test_a_file_that_is_there_stays(tmp_path, capsys):
    (tmp_path / "fill.onnx").write_text("mine")
    assert main(["export", str(TRAINED), "--out", str(tmp_path)]) == 1
    assert "fill.onnx: already exists; pass --force" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_out_that_is_a_file_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["export", str(TRAINED), "--out", str(tmp_path / "file")]) == 1
    assert "cannot be written" in capsys.readouterr().err


def test_a_model_with_no_tokens_is_refused(tmp_path):
    with pytest.raises(ModelError, match="does not quantise"):
        export_model(PublishedModel(PublishedConfig(hidden=4, depth=1, stem_hidden=4, levels=0)), tmp_path)


def test_it_says_what_to_install(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert main(["export", "compact", "--out", str(tmp_path)]) == 1
    assert 'pip install ".[export]"' in capsys.readouterr().err


@pytest.mark.parametrize(("samples", "n"), [(192, 256), (384, 384), (640, 640), (768, 768)])
def test_matrix_products_stand_in_for_ffts(samples, n):
    x = torch.randn(2, 3, samples, generator=torch.Generator().manual_seed(0))
    found, wanted = fourier.rfft(x, n), torch.fft.rfft(x, n)
    torch.testing.assert_close(torch.complex(found.real, found.imag), wanted, atol=1e-4, rtol=0)
    for bins in (n // 2, n // 2 + 1):
        torch.testing.assert_close(fourier.irfft(found[..., :bins], n), torch.fft.irfft(wanted[..., :bins], n))

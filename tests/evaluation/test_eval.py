import csv
import sys

import numpy as np
import pesq
import pystoi
import pytest
import soundfile

from lilac_codec.evaluation.signals import resample, through_16_bits


def lines(run):
    with (run.folder / "clips.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_defaults_score_the_bundled_model_as_the_reference_libraries_do(lilac, corpus, voices, codec):
    run = lilac("eval", corpus(2), defaults=False)
    pairs = []
    for audio in list(voices.values())[:2]:
        decoded = through_16_bits(codec.decode(codec.encode(audio, 16000)).numpy()[:48000])
        pairs.append((audio, resample(decoded, 24000, 16000)))
    compact = run.results["codecs"]["compact"]
    assert compact["mean"]["pesq"] == pytest.approx(
        np.mean([pesq.pesq(16000, *pair, "wb") for pair in pairs]), abs=0.02
    )
    assert compact["mean"]["stoi"] == pytest.approx(np.mean([pystoi.stoi(*pair, 16000) for pair in pairs]), abs=0.002)
    assert compact["mean"]["bitrate"] == 19 * 80 / 2  # two seconds take 19 frames
    assert 0 < compact["mean"]["token_entropy"] <= 4
    assert set(compact["mean"]) >= {"si_snr", "mcd", "mel_distance", "encode_speed", "decode_speed"}
    assert all(low <= compact["mean"][name] + 1e-9 <= high + 2e-9 for name, (low, high) in compact["interval"].items())
    assert not run.results["unavailable"]
    assert f" {compact['mean']['stoi']:.3f} |" in run.out


def test_a_lossless_codec_gets_each_best_score_and_a_coarse_one_less(lilac, corpus, toy):
    run = lilac("eval", corpus(1), "--codec", f"{toy('Pcm')},{toy('Coarse')}", "--metrics", "default")
    perfect, coarse = (run.results["codecs"][name]["mean"] for name in ("Pcm", "Coarse"))
    best = {"pesq": 4.644, "stoi": 1, "si_snr": 100, "mcd": 0, "mel_distance": 0, "bitrate": 256000}
    assert {name: perfect[name] for name in best} == pytest.approx(best, abs=1e-3)
    assert all(coarse[name] < perfect[name] - 0.001 for name in ("pesq", "stoi", "si_snr"))
    assert all(coarse[name] > 0.1 for name in ("mcd", "mel_distance"))
    assert run.results["codecs"]["Pcm"]["interval"]["pesq"] is None


def test_bitrate_and_entropy_are_counted_from_the_tokens(lilac, corpus, toy, voice):
    data = corpus({"long.wav": voice, "short.wav": voice[:8000]})
    mean = lilac("eval", data, "--codec", toy("Counting")).results["codecs"]["Counting"]["mean"]
    assert mean["bitrate"] == pytest.approx(2 * 800 * 4 / 2.5)
    assert mean["token_entropy"] == pytest.approx((0 + 2) / 2)


def test_clips_that_cannot_be_scored_are_counted_and_left_out(lilac, corpus, toy, voice):
    data = corpus({"good.wav": voice, "silent.wav": voice * 0, "short.wav": voice[16000:19000], "tiny.wav": voice[:9]})
    (data / "broken.wav").write_text("not audio")
    run = lilac("eval", data, "--codec", toy("Pcm"), "--metrics", "default")
    row = run.results["codecs"]["Pcm"]
    assert row["mean"]["stoi"] == pytest.approx(1)
    assert row["mean"]["pesq"] == pytest.approx(4.644, abs=1e-3)
    assert (row["scored"]["pesq"], row["scored"]["stoi"]) == (1, 1)
    assert row["left_out"]["stoi"] == {"the original is silent": 1, "less than 0.4 s of sound": 2}
    assert list(run.results["unreadable"]) == ["broken.wav"]
    assert "broken.wav was skipped" in run.err
    assert "1.000 †" in run.out
    silent = next(line for line in lines(run) if (line["codec"], line["clip"]) == ("Pcm", "silent.wav"))
    assert silent["pesq"] == ""
    assert "pesq: the original is silent" in silent["left_out"]


def test_a_file_that_was_cut_short_is_scored_with_one_warning(lilac, corpus, toy, voice):
    path = corpus({"cut.wav": voice}) / "cut.wav"
    path.write_bytes(path.read_bytes()[:-32000])
    run = lilac("eval", path.parent, "--codec", toy("Pcm"))
    assert run.results["seconds"] == 1
    assert len(run.results["warnings"]) == run.err.count("cut.wav") == 1


def test_a_clip_that_a_codec_fails_on_does_not_end_the_run(lilac, corpus, toy, voice):
    run = lilac("eval", corpus({"a.wav": voice, "b.wav": voice[:9000]}), "--codec", toy("Fussy"))
    row = run.results["codecs"]["Fussy"]
    assert row["failed"] == {"b.wav": "RuntimeError: too short for me"}
    assert (row["mean"]["si_snr"], row["scored"]["si_snr"]) == (pytest.approx(100), 1)


def test_a_codec_that_fails_on_every_clip_is_an_error(lilac, corpus, toy):
    run = lilac("eval", corpus(1), "--codec", toy("Stereo"))
    assert "failed on every clip" in run.error
    assert "it must give mono float samples" in run.err


def test_a_missing_package_is_named_with_its_remedy_and_gets_no_figure(lilac, corpus, toy, monkeypatch, tmp_path):
    (tmp_path / "utmos_pytorch.py").write_text("raise ModuleNotFoundError")
    monkeypatch.syspath_prepend(tmp_path)
    run = lilac("eval", corpus(1), "--codec", toy("Pcm"), "--metrics", "utmos,si_snr,wer")
    assert "pip install utmos-pytorch" in run.results["unavailable"]["utmos"]
    assert "no clip has a transcript" in run.results["unavailable"]["wer"]
    assert not {"utmos", "wer"} & set(run.results["codecs"]["Pcm"]["mean"])
    assert "pip install utmos-pytorch" in run.err
    assert "pip install utmos-pytorch" in (run.folder / "index.html").read_text("utf-8")
    alone = lilac("eval", corpus(1), "--codec", toy("Pcm"), "--metrics", "utmos", out="other")
    assert "pip install utmos-pytorch" in alone.error


def test_a_missing_extra_is_one_line(lilac, corpus, monkeypatch):
    monkeypatch.setitem(sys.modules, "joblib", None)
    assert 'pip install ".[eval]"' in lilac("eval", corpus(1)).error


def test_any_rate_and_channel_count_is_scored(lilac, tmp_path, toy, voice):
    soundfile.write(tmp_path / "stereo.flac", np.stack([resample(voice, 16000, 44100)] * 2, 1), 44100)
    results = lilac("eval", tmp_path / "stereo.flac", "--codec", toy("Pcm")).results
    assert results["seconds"] == 2
    assert results["codecs"]["Pcm"]["mean"]["si_snr"] > 50


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--metrics", "pseq"], "no such metric; choose from pesq"),
        (["--metrics", "same_as_first"], "run lilac drift"),
        (["--codec", "speex"], "no such codec; use compact-BITRATE, codec2-700c"),
        (["--codec", "opus-1"], "6 to 256"),
        (["--codec", "no_such_module:Codec"], "No module named 'no_such_module'"),
        (["--codec", "original=opus-8"], "two rows would be called original"),
        (["--codec", "opus=opus-8"], "two rows would be called opus"),
        (["--weights", "utmos"], "NAME=PATH"),
        (["--weights", "pesq=x"], "nothing of that name takes weights"),
        (["--compare"], "needs a second row"),
        (["--device", "abacus"], "--device abacus"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(lilac, corpus, options, said):
    run = lilac("eval", corpus(1), "--codec", "opus", *options)
    assert said in run.error
    assert len(run.err.splitlines()) == 1
    assert not run.folder.exists()


def test_data_without_speech_is_an_error(lilac, tmp_path):
    assert "no such folder" in lilac("eval", tmp_path / "nowhere", "--codec", "opus").error
    assert "no audio files" in lilac("eval", tmp_path, "--codec", "opus").error
    (tmp_path / "empty.wav").touch()
    assert "no clip can be read; empty.wav" in lilac("eval", tmp_path, "--codec", "opus").error

"""`lilac downstream`."""

import csv
import json

import numpy as np
import pytest
import soundfile

from lilac_codec.cli import main
from lilac_codec.evaluation.channels import Channel
from lilac_codec.evaluation.codecs import parse_entries
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.evaluation.cycles import reencode, round_trips
from lilac_codec.evaluation.downstream.frames import ABSENT, as_frames, as_ids, count_same, stated_sizes
from lilac_codec.evaluation.signals import resample


def load(name):
    return parse_entries([], [name])[0].load("cpu", {})


@pytest.fixture
def downstream(tmp_path, voices, capsys):
    """Runs the command on six voices and two others. Gives its status, and its last line on standard error."""
    for number, (name, audio) in enumerate(voices.items()):
        folder = tmp_path / ("train" if number < 6 else "held")
        folder.mkdir(exist_ok=True)
        soundfile.write(folder / f"{name}.wav", audio, 16000)

    def run(*options, held_out="held"):
        words = [tmp_path / "train", tmp_path / held_out, "--out", tmp_path / "out", "--jobs", 1, "--steps", 3]
        words += [] if "--model" in options else ["--model", "none"]
        status = main(["downstream", *map(str, [*words, *options])])
        run.out, run.err = capsys.readouterr()
        return json.loads((tmp_path / "out/results.json").read_text()) if status == 0 else run.err.splitlines()[-1]

    return run


def series(results, row, name):
    return [at["mean"][name] for at in results["codecs"][row]["cycles"].values()]


@pytest.mark.slow
def test_our_scores_stand_still_where_codec_2_and_a_shift_move_them(downstream, need, tmp_path):
    need(program="c2enc")
    results = downstream("--model", "compact", "--codec", "codec2-700c", "--via", "none,shift:500", "--cycles", 3)
    assert results["cycles"] == [0, 1, 3]
    assert series(results, "compact", "change") == [0, 0, 0]
    assert series(results, "compact", "same_as_first") == [1, 1, 1]
    assert series(results, "compact", "bits_per_frame")[0] == pytest.approx(79.5, abs=0.5)  # of 80, after three steps
    assert results["models"]["compact"]["codebook_sizes"] == [16] * 20
    assert results["models"]["codec2-700c"]["codebook_sizes"] == [512, 512, 16, 64]
    for row in ("codec2-700c", "compact via shift:500"):
        assert series(results, row, "same_as_first")[-1] < 0.7
        assert all(series(results, row, "change")[1:])
    assert (tmp_path / "out/downstream.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_decay_into_silence_shows_as_a_fall_in_bits_and_in_tokens_kept(downstream, toy, tmp_path):
    for path in list((tmp_path / "train").iterdir()):  # so that the model knows silence
        soundfile.write(path, np.pad(soundfile.read(path)[0], 8000), 16000)
    results = downstream("--codec", toy("Loudness"), "--via", "none,gain:-12", "--steps", 20)
    row = "Loudness via gain:-12"
    assert results["cycles"] == [0, 1, 10, 100]
    assert series(results, row, "bits_per_frame")[0] < 3
    last = results["codecs"][row]["cycles"]["100"]
    assert last["interval"]["change"][0] <= last["mean"]["change"] <= last["interval"]["change"][1] < -50
    assert last["mean"]["same_as_first"] < 0.1
    assert 5 < last["cycles_run"] < 10
    assert results["codecs"]["Loudness"]["cycles"]["100"]["cycles_run"] == 1

    with (tmp_path / "out/clips.csv").open() as file:
        bits = [float(line["bits"]) for line in csv.DictReader(file) if (line["codec"], line["cycle"]) == (row, "100")]
    assert sum(bits) / 4 == pytest.approx(last["mean"]["bits_per_second"])
    assert f"{last['mean']['change']:+.1f} (" in downstream.out
    assert downstream.out == (tmp_path / "out/tables.md").read_text()


@pytest.mark.slow
def test_a_second_run_needs_force_and_repeats_only_what_is_new(downstream, toy, calls):
    options = "--codec", toy("Loudness"), "--via", "none"
    first = downstream(*options)
    assert len(calls()) == 6 + 2 * 2
    assert "already exists" in downstream(*options)
    other = downstream(*options, "--force", "--seed", 1)
    assert not calls()
    assert other["codecs"] != first["codecs"]
    assert downstream(*options, "--force", "--fresh") == first
    assert calls()


def test_a_clip_that_fails_is_named_and_left_out(downstream, toy, tmp_path):
    for folder in ("train", "held"):
        (tmp_path / folder / f"bad-{folder}.wav").write_text(folder)
    results = downstream("--codec", toy("Loudness"), "--via", "none")
    assert (results["clips"], results["models"]["Loudness"]["training_clips"]) == (2, 6)
    assert "bad-train.wav is left out" in downstream.err
    assert "bad-held.wav is left out" in downstream.err


@pytest.mark.slow
def test_mistakes_are_named(downstream, toy, tmp_path):
    assert "is also trained on" in downstream("--codec", toy("Loudness"), held_out="train")
    assert "codec lowpass-7: it has no tokens" in downstream("--codec", "lowpass-7")
    assert "no held-out clip is left, as Stereo failed" in downstream("--codec", toy("Stereo"), "--via", "none")
    assert "choose a lower bitrate" in downstream("--codec", toy("Vast"), "--via", "none")
    assert "no such channel" in downstream("--codec", "opus", "--via", "fax")
    assert not (tmp_path / "out/results.json").exists()


@pytest.mark.parametrize("via", ["none", "shift:70"])
def test_round_trips_are_those_of_drift(via, voice):
    codec, channel = load("opus-6"), Channel.parse(via)
    trips = round_trips(codec, resample(voice[:8000], 16000, codec.sample_rate), channel)
    tables = [as_frames(codec, next(trips)) for _ in range(4)]
    drift = reencode(codec, voice[:8000], 16000, channel, [3], drift=True, cpu=True).coding["same_as_first"]
    assert [np.divide(*count_same(tables[0], table)) for table in tables[1:]] == pytest.approx(drift)


def test_equal_tokens_do_not_stop_a_random_decoder(toy, voice):
    trips = round_trips(load(toy("Restless")), voice, Channel())
    tokens = [next(trips) for _ in range(11)]
    assert (tokens[9] == tokens[0]).all()
    assert not tokens[10].any()


@pytest.mark.parametrize("mode", ["700c", "1200"])
def test_codec_2s_fields_mean_what_they_should(mode, voice, need):
    need(program="c2enc")
    codec, audio = load(f"codec2-{mode}"), resample(voice, 16000, 8000)
    loud, quiet = (as_frames(codec, codec.encode(audio * gain)) for gain in (1, 0.25))
    same = (loud == quiet).mean(0)
    energies, spectra = ([2], [0, 1]) if mode == "700c" else ([1, 3], [4, 5, 6])
    assert same[energies].max() < 0.6
    assert same[spectra].min() > 0.6


class Given:
    sample_rate = 16000
    codebook_size = 4


def test_codebooks_of_several_rates_and_packets_of_several_lengths_become_ids():
    codec = Baseline(Given(), "")
    assert as_frames(codec, [np.array([[0, 1]]), np.array([[0, 1, 2, 3]])]).tolist() == [[0, 0, 1], [1, 2, 3]]
    packets = as_frames(codec, np.ma.array([[1, 2], [9, 0]], mask=[[0, 0], [0, 1]]))
    assert packets.tolist() == [[1, 9], [2, ABSENT]]
    ids, sizes = as_ids([packets, np.array([[3]])], stated_sizes(codec))
    assert sizes == [4, 6]  # the second also has "absent" and 9
    assert [each.tolist() for each in ids] == [[1, 9, 2, 4], [3, 4]]

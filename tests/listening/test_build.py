import numpy as np
import pyloudnorm
import pytest
import soundfile
import soxr
from scipy import signal

from lilac_codec.listening.design import read_design

from .conftest import TOYS
from .people import simulate

TOY = ["--model", "none", "--codec", f"{TOYS}:Pcm"]


def sounds(folder, item):
    return {name: soundfile.read(folder / file)[0] for name, file in item.files.items()}


def write(path, audio, rate=24000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio, rate)
    return path


def test_a_test_has_the_papers_trials_each_on_its_own_clip(built):
    design = read_design(built)
    assert sorted(item.kind for item in design.items) == ["catch", "catch", "test", "test", "training"]
    assert len({item.name for item in design.items}) == 5
    assert design.contrasts == [("compact", "coarse")]
    for item in design.items:
        other = "duplicate" if item.kind == "catch" else "anchor70"
        assert set(item.files) == {"reference", "anchor35", other, "compact", "coarse"}


@pytest.mark.slow
def test_each_bitrate_is_a_condition(listen, tmp_path, speech):
    clip = write(tmp_path / "clip.wav", speech[24000:60000])
    listen("build", clip, "--out", tmp_path / "test", "--bitrate", "750,3000")
    design = read_design(tmp_path / "test")
    assert design.contrasts == [("compact-750", "compact-3000")]
    made = sounds(tmp_path / "test", design.items[-1])
    assert not np.allclose(made["compact-750"], made["compact-3000"], atol=0.01)


def test_an_items_sounds_share_their_format_length_and_loudness(built):
    for item in read_design(built).items:
        facts = [soundfile.info(built / file) for file in item.files.values()]
        assert {(each.samplerate, each.frames, each.subtype) for each in facts} == {(48000, 72000, "PCM_16")}
        for sound in sounds(built, item).values():
            assert pyloudnorm.Meter(48000).integrated_loudness(sound) == pytest.approx(-23, abs=0.02)
            assert np.abs(sound[[0, 1, -2, -1]]).max() < 1e-4  # so a loop does not click


def test_the_anchors_lose_their_band_and_nothing_is_late(listen, tmp_path):
    noise = write(tmp_path / "noise.wav", np.random.default_rng(0).normal(0, 0.05, 48000), 48000)
    listen("build", noise, "--out", tmp_path / "test", "--model", "none", "--codec", f"{TOYS}:Late")
    made = sounds(tmp_path / "test", read_design(tmp_path / "test").items[-1])
    hertz, whole = signal.welch(made["reference"], 48000, nperseg=1024)
    for name, edge in {"anchor35": 3500, "anchor70": 7000}.items():
        gain = 10 * np.log10(signal.welch(made[name], 48000, nperseg=1024)[1] / whole)
        passed = gain[(hertz > 100) & (hertz < edge - 100)]
        assert np.ptp(passed) < 0.2
        assert gain[hertz > edge * 9 / 7].max() < passed.mean() - 50
    for sound in made.values():
        assert signal.correlate(sound, made["reference"]).argmax() == len(sound) - 1


def test_a_peaky_clip_is_turned_down_in_every_condition_and_not_clipped(listen, tmp_path, speech):
    audio = speech[24000:72000] / 100
    audio[20000] = 0.9
    listen("build", write(tmp_path / "a.wav", audio), "--out", tmp_path / "test", *TOY)
    item = read_design(tmp_path / "test").items[-1]
    assert item.lufs < -26
    for sound in sounds(tmp_path / "test", item).values():
        assert np.abs(sound).max() < 0.991
        assert pyloudnorm.Meter(48000).integrated_loudness(sound) == pytest.approx(item.lufs, abs=0.1)


def test_clips_come_evenly_from_the_corpora_and_fit_ones_first(listen, tmp_path, speech):
    for name, audio in {"fit": speech[:100_000], "short": speech[:30000], "silent": 0 * speech}.items():
        write(tmp_path / "read" / f"{name}.wav", audio)
    (tmp_path / "read" / "broken.wav").write_bytes(b"RIFF nothing")
    long = np.tile(speech, 2) + np.random.default_rng(0).normal(0, 0.003, 2 * len(speech))
    long[144_000:151_200] = 0
    write(tmp_path / "talk" / "long.flac", np.stack([soxr.resample(long, 24000, 44100)] * 2, 1), 44100)
    printed = listen("build", tmp_path / "read", tmp_path / "talk", "--out", tmp_path / "test", "--clips", 2, *TOY)
    scored = [item for item in read_design(tmp_path / "test").items if item.kind == "test"]
    assert [(item.corpus, item.name) for item in scored] == [("read", "read/fit.wav"), ("talk", "talk/long.flac")]
    assert 6 < scored[1].seconds < 6.3
    assert all(word in printed.err for word in ("silent.wav", "broken.wav", "cut at a pause", "repeat clips"))
    assert "Pcm minus anchor35, Pcm minus anchor70" in printed.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--codec", f"reference={TOYS}:Pcm"], "every test has a condition called reference"),
        (["--codec", ",".join(f"opus-{rate}" for rate in range(6, 16))], "at most 9"),
        (["--codec", "mp7"], "no such codec"),
        (["--codec", f"{TOYS}:Stereo"], "codec Stereo failed on a.wav"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_test(listen, tmp_path, speech, options, message):
    clip = write(tmp_path / "a.wav", speech[:30000])
    assert message in listen("build", clip, "--out", tmp_path / "test", "--model", "none", *options, status=1).err
    assert list(tmp_path.glob("test/*")) == []


def test_force_replaces_a_test_but_never_ratings(listen, folder, tmp_path, speech):
    clip, first = write(tmp_path / "a.wav", speech[:30000]), read_design(folder)
    assert "--force" in listen("build", clip, "--out", folder, *TOY, status=1).err
    listen("build", clip, "--out", folder, "--force", "--model", "none", "--codec", f"{TOYS}:Stereo", status=1)
    assert read_design(folder) == first
    simulate(folder, lambda item, condition: 50, trials=0)
    listen("build", clip, "--out", folder, *TOY, "--force")
    second = read_design(folder)
    assert [path.name for path in (folder / "audio").iterdir()] == [second.id] != [first.id]
    simulate(folder, lambda item, condition: 50, trials=1)
    assert "holds ratings" in listen("build", clip, "--out", folder, *TOY, "--force", status=1).err
    assert read_design(folder) == second

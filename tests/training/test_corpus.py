import json
import shutil
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr

from lilac_codec.errors import TrainingError
from lilac_codec.training.recipe import DataSettings
from lilac_codec.training.sources import hold_out, open_corpus


def corpus_of(path, cache=None, **settings):
    return open_corpus([path], DataSettings(**settings), cache)


def speakers(corpus):
    return {corpus.clip(index).speaker for index in range(len(corpus))}


def authors_shard(folder, samples, lengths, number=0, **changes):
    samples.astype("<i2").tofile(folder / f"shard_{number:06}.bin")
    offsets = np.cumsum([0, *lengths]).tolist()
    clips = [
        {"id": f"clip{index}", "reader": 100 + index, "book": "1", "offset_samples": offsets[index], "n_samples": size}
        for index, size in enumerate(lengths)
    ]
    index = {"sr": 24000, "dtype": "int16", "source": "test", "clips": clips} | changes
    (folder / f"shard_{number:06}.idx.json").write_text(json.dumps(index))


def test_shards_give_their_samples_and_never_a_neighbours(tmp_path):
    authors_shard(tmp_path, np.arange(1, 401), [100, 300])
    corpus = corpus_of(tmp_path)
    assert corpus.clip(1)[:3] == ("clip1", "101", 300)
    assert (corpus.read(1, 5, 3) * 32768).tolist() == [106, 107, 108]
    assert (corpus.read(0, 98, 4) * 32768).tolist() == [99, 100, 0, 0]


def test_crops_are_weighted_by_duration_and_reach_both_ends(tmp_path):
    authors_shard(tmp_path, np.arange(40), [10, 30])
    corpus, rng = corpus_of(tmp_path), np.random.default_rng(0)
    clips, starts = np.array([corpus.draw(rng, 8) for _ in range(2000)]).T
    assert clips.mean() == pytest.approx(0.75, abs=0.03)
    assert set(starts[clips == 0]) == {0, 1, 2}


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3", "aiff"])
def test_crops_reach_the_later_parts_of_joined_files(tmp_path, speech, suffix):
    path, parts = tmp_path / f"a.{suffix}", []
    for part in (speech[:48_000], speech[48_000:96_000]):
        soundfile.write(path, part, 24000)
        parts.append(path.read_bytes())
    assert corpus_of(tmp_path).clip(0).samples == 48_000
    path.write_bytes(b"".join(parts))
    corpus = corpus_of(tmp_path)
    assert corpus.clip(0).samples == 96_000
    for start in (12_000, 60_000):
        assert np.corrcoef(corpus.read(0, start, 24_000), speech[start : start + 24_000])[0, 1] > 0.9


def test_a_corpus_is_not_read_into_memory(tmp_path):
    authors_shard(tmp_path, np.zeros(1), [20_000_000])
    with (tmp_path / "shard_000000.bin").open("r+b") as file:
        file.truncate(40_000_000)
    tracemalloc.start()
    corpus_of(tmp_path).crop(np.random.default_rng(0), 25600)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4_000_000


@pytest.mark.parametrize("rate", [16000, 22050, 24000, 48000])
def test_a_part_of_a_file_is_that_part_of_the_resampled_whole(tmp_path, speech, rate):
    audio = soxr.resample(speech[:48000], 24000, rate)
    soundfile.write(tmp_path / "a.wav", np.stack([audio, audio], 1), rate, "FLOAT")
    whole = soxr.resample(audio, rate, 24000)
    np.testing.assert_allclose(corpus_of(tmp_path).read(0, 20011, 5000), whole[20011:25011], atol=1e-4)


def test_channels_in_opposite_phase_do_not_cancel(tmp_path, speech):
    soundfile.write(tmp_path / "a.wav", np.stack([speech, -speech], 1), 24000)
    assert corpus_of(tmp_path).read(0, 24000, 24000).std() > 0.5 * speech[24000:48000].std()


@pytest.mark.parametrize("cached", [False, True])
def test_a_manifest_names_the_speakers(tmp_path, data, cached):
    first, second = sorted(data.iterdir())[:2]
    (tmp_path / "clips.csv").write_text(f"path,speaker\n{first},ann\n{second},bo\n")
    corpus = corpus_of(tmp_path / "clips.csv", tmp_path / "cache" if cached else None, exclude_speakers=("bo",))
    assert speakers(corpus) == {"ann"}


def test_file_lists_and_repeats(tmp_path, data):
    first, second = sorted(data.iterdir())[:2]
    (tmp_path / "list.txt").write_text(f"# two clips\r\n{first}\r\n\r\n{second}\r\n{first}\r\n", encoding="utf-16")
    assert len(corpus_of(tmp_path / "list.txt")) == 2
    assert len(open_corpus([tmp_path / "list.txt", data], DataSettings())) == 8


@pytest.mark.parametrize("cached", [False, True])
def test_exclusion_by_speaker_and_path(tmp_path, data, cached):
    corpus = corpus_of(data, tmp_path if cached else None, exclude_speakers=(11, "12"), exclude_paths=("13-*",))
    assert speakers(corpus) == {"14"}


def test_exclusion_in_shards(tmp_path):
    authors_shard(tmp_path, np.arange(30), [10, 10, 10])
    assert speakers(corpus_of(tmp_path, exclude_speakers=(100,), exclude_paths=("clip2",))) == {"101"}


def test_speakers_come_from_the_name_the_folder_or_a_pattern(tmp_path, data):
    for name in ("ann/p225_001.wav", "bob/hello.wav"):
        (tmp_path / name).parent.mkdir()
        shutil.copy(next(data.iterdir()), tmp_path / name)
    assert speakers(corpus_of(tmp_path)) == {"p225", "bob"}
    assert speakers(corpus_of(tmp_path, speaker_pattern=r"(\w+)/[^/]+$")) == {"ann", "bob"}


@pytest.mark.parametrize("settings", [DataSettings(held_out_speakers=40), DataSettings(valid_speakers=(12,))])
def test_held_out_speakers_are_never_trained_on(data, settings):
    train, valid = hold_out(corpus_of(data), settings, clips=10)
    assert (len(train), len(valid)) == (6, 2)
    assert not speakers(train) & speakers(valid)


def test_validation_files_inside_the_data_are_left_out(data):
    assert len(open_corpus([data], DataSettings(), valid=corpus_of(data / "11-1-0.wav"))) == 7


def test_a_single_speaker_gives_up_clips(data):
    train, valid = hold_out(corpus_of(data, speaker_pattern="(wav)"), DataSettings(held_out_speakers=40), clips=10)
    assert (len(train), len(valid)) == (7, 1)


def test_an_unknown_validation_speaker_is_an_error(data):
    with pytest.raises(TrainingError, match="no speaker 99"):
        hold_out(corpus_of(data), DataSettings(valid_speakers=(99,)), clips=10)


@pytest.mark.parametrize("cached", [False, True])
def test_unreadable_sources_are_reported_once_and_skipped(tmp_path, data, capsys, cached):
    folder = shutil.copytree(data, tmp_path / "data")
    (folder / "noise.flac").write_bytes(b"not audio")
    (folder / "empty.wav").touch()
    authors_shard(folder, np.zeros(5), [10], number=1)
    authors_shard(folder, np.zeros(5), [5], number=2, sr=16000)
    authors_shard(folder, np.zeros(5), [5], number=3, clips=None)
    assert len(corpus_of(folder, tmp_path / "cache" if cached else None)) == 8
    messages = capsys.readouterr().err
    for name in ("noise.flac", "empty.wav", "shard_000001", "shard_000002", "shard_000003"):
        assert messages.count(name) == 1


def test_the_cache_is_made_once_and_follows_the_files(tmp_path, data):
    folder = shutil.copytree(data, tmp_path / "data")
    cache = folder / "run" / "cache"
    cached = corpus_of(folder, cache)
    np.testing.assert_allclose(cached.read(3, 100, 500), corpus_of(data).read(3, 100, 500), atol=1e-4)
    stamps = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    assert len(corpus_of(folder, cache)) == 8
    assert {path: path.stat().st_mtime_ns for path in cache.iterdir()} == stamps
    (folder / "11-1-0.wav").unlink()
    assert len(corpus_of(folder, cache)) == 7
    assert len(list(cache.iterdir())) == 2


def test_a_shard_needs_only_offsets_and_lengths(tmp_path, train, speech, capsys):
    (tmp_path / "shard_000000.bin").write_bytes((speech[:48000] * 32767).astype("<i2").tobytes())
    clips = [{"offset_samples": start, "n_samples": 6000} for start in range(0, 48000, 6000)]
    (tmp_path / "shard_000000.idx.json").write_text(json.dumps({"sr": 24000, "dtype": "int16", "clips": clips}))
    words = "steps=1", "data.exclude_speakers=[61]", "data.held_out_speakers=40", "run.valid_clips=1"
    train(tmp_path / "run", *words, data=tmp_path)
    said = capsys.readouterr().err
    assert "(clips: 7, " in said
    assert "8 clips name no speaker" in said


@pytest.mark.parametrize("cached", [False, True])
def test_a_manifests_rows_are_their_spans_and_channels(tmp_path, speech, capsys, cached):
    sides = np.stack([speech[:48_000], speech[48_000:96_000]], 1)
    soundfile.write(tmp_path / "a.wav", sides, 24000, "FLOAT")
    (tmp_path / "a.csv").write_text(
        "path,from,end,channel,speaker\na.wav,0,0.5,0,ann\na.wav,1,2,1,bo\na.wav,1,3,1,cy\n"
    )
    corpus = corpus_of(tmp_path / "a.csv", tmp_path / "cache" if cached else None, columns=("from=start",))
    assert [corpus.clip(index)[1:3] for index in range(len(corpus))] == [("ann", 12_000), ("bo", 24_000)]
    assert "runs past the end" in capsys.readouterr().err
    np.testing.assert_allclose(corpus.read(1, 100, 23_900), sides[24_100:, 1], atol=1e-4)
    (tmp_path / "b.csv").write_text("path,start,end\na.wav,0.25,0.75\na.wav,0.5,1\n")
    apart = open_corpus(
        [tmp_path / "b.csv"], DataSettings(), valid=corpus_of(tmp_path / "a.csv", columns=("from=start",))
    )
    assert [apart.clip(index).offset for index in range(len(apart))] == [12_000]

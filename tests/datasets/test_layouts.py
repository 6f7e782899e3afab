"""Corpora as the field keeps them: each row gets the audio that it names."""

import json
import tarfile
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile

from lilac_codec import codec as codec_module
from lilac_codec import read_audio
from lilac_codec.datasets import coding
from lilac_codec.evaluation.clips import find_clips
from lilac_codec.runtime.base import Runtime


@pytest.fixture
def call(lilac, speech, codec):
    """Write `call.wav`, of 1 s and two channels. Gives the tokens of a part of it."""
    soundfile.write("call.wav", np.stack([speech[12_000:36_000], speech[48_000:72_000]], 1), 24000)
    return lambda **part: np.asarray(codec.encode(*read_audio("call.wav", **part))).tolist()


def test_each_row_gets_its_own_span_and_channel(lilac, encode, rows, call):
    Path("a.csv").write_text("path,begin_time,end_time,channel\ncall.wav,0.2,0.5,0\ncall.wav,0.2,0.5,B\ncall.wav,,,\n")
    encode("a.csv", "--strict")
    assert rows("tokens") == [*(call(start=0.2, duration=0.3, channel=n) for n in (0, 1)), call()]
    (error,) = encode("a.csv", "--channel", 1, "--start", 0.1, out="one", status=1)["errors"]
    assert "names channel 0, and --channel another" in error["message"]
    assert rows("tokens", "one") == [call(start=0.3, duration=0.2, channel=1), call(start=0.1, channel=1)]


def test_a_span_past_the_end_fails_its_row_and_names_the_options_that_code_clips_whole(encode, rows, call):
    Path("a.csv").write_text("file_name,start,end\ncall.wav,0.6,1.6\ncall.wav,600,900\ncall.wav,0.5,1\n")
    first, second = (error["message"] for error in encode("a.csv", status=1)["errors"])
    assert "0.6-1.6 s, runs past the end" in first
    assert rows("samples") == [12_000]
    encode("a.csv", *second.partition("pass ")[2].split(), out="whole")
    assert rows("tokens", "whole") == [call()] * 3


def test_a_kaldi_folder_gives_encode_and_eval_the_same_clips(encode, rows, call, codec):
    Path("data").mkdir()
    files = {
        "wav.scp": "r call.wav",
        "segments": "u1 r 0 0.3\nu2 r 0.5 -1",
        "text": "u2 two\nu1 one",
        "utt2spk": "u1 s",
    }
    for name, text in files.items():
        Path("data", name).write_text(text)
    encode("data")
    assert rows("tokens") == [call(duration=0.3), call(start=0.5)]
    assert (rows("id"), rows("text"), rows("speaker")) == (["u1", "u2"], ["one", "two"], ["s", None])
    clips = find_clips(Path("data"))
    assert [(clip.name, clip.transcript) for clip in clips] == [
        ("call.wav (0-0.3 s)", "one"),
        ("call.wav (0.5- s)", "two"),
    ]
    assert [np.asarray(codec.encode(*clip.read())).tolist() for clip in clips] == rows("tokens")


@pytest.mark.parametrize("source", ["lj", "lj/metadata.csv"])
def test_ljspeech(encode, rows, talks, tokens, source):
    Path("lj").mkdir()
    talks.rename("lj/wavs")
    Path("lj/metadata.csv").write_text('0|"Room 2, please.|"Room two, please.\n1|Thanks."|Thanks."\n')
    encode(source)
    assert rows("tokens")[:2] == tokens[:2]
    assert (rows("text")[:2], rows("normalized_text")[0]) == (['"Room 2, please.', 'Thanks."'], '"Room two, please.')


def test_every_row_names_its_source_and_a_folders_metadata_is_joined(lilac, rows, talks, wavs):
    Path("in").mkdir()
    talks.rename("in/train")
    Path("in/train/metadata.jsonl").write_text('{"file_name": "1.wav", "text": "one"}\n{"file_name": "9.wav"}')
    for split in ("test", "validation"):
        pq.write_table(pa.table({"audio": [wavs[6]]}), f"in/{split}-00000.parquet")
    said = lilac("encode", "in", "out", "--format", "parquet").err
    assert "1 of its rows name no recording in the folder, such as 9.wav" in said
    assert rows("text") == [None, "one", *[None] * 6]
    sources = rows("source_file")
    assert sources[:2] + sources[6:] == [
        "train/0.wav",
        "train/metadata.jsonl",
        "test-00000.parquet",
        "validation-00000.parquet",
    ]


def test_parquet_rows_that_point_at_a_file_keep_their_times(encode, rows, call, wavs, tokens):
    audio = [{"bytes": None, "path": "call.wav"}, {"bytes": wavs[0], "path": "cut.wav"}]
    pq.write_table(pa.table({"audio": audio, "start": [0.5, 7], "end": [0.75, 8]}), "a.parquet")
    encode("a.parquet")
    assert rows("tokens") == [call(start=0.5, duration=0.25), tokens[0]]


def test_audio_inside_an_archive_is_cut_only_on_request(encode, refusal, rows, call):
    table = {"audio": [Path("call.wav").read_bytes()] * 2, "start": [0.5, 7], "end": [0.75, 8], "channel": [1, 0]}
    pq.write_table(pa.table(table), "a.parquet")
    encode("a.parquet", out="whole")
    assert rows("tokens", "whole") == [call()] * 2
    assert "runs past the end" in encode("a.parquet", "--column", "start=start", status=1)["errors"][0]["message"]
    assert rows("tokens") == [call(start=0.5, duration=0.25, channel=1)]
    assert "no column 'strat'" in refusal("a.parquet", "--column", "strat=start", out="other")
    with tarfile.open("a.tar", "w") as archive:
        archive.add("call.wav")
    assert "coded whole" in refusal("a.tar", "--column", "start=start", out="other")


def test_a_tars_fields_go_to_the_recordings_of_their_key(encode, rows, wavs):
    members = {"01.speech.wav": wavs[0], "01.speaker": b"19", "01.normalized.txt": b"one"}
    members |= {"r.1.wav": wavs[1], "r.1.txt": b"own", "r.2.txt": b"another's"}
    with tarfile.open("a.tar", "w") as archive:
        for name, content in members.items():
            Path(name).write_bytes(content)
            archive.add(name)
    assert encode("a.tar")["passed_over"] == 1
    labels = [
        {name: value for name, value in row.items() if value}
        for row in pq.read_table("out").select([4, 5, 6]).to_pylist()
    ]
    assert labels == [{"speaker": "19", "normalized.txt": "one"}, {"txt": "own"}]


def test_on_an_accelerator_one_thread_codes_batches_of_equal_lengths(encode, rows, call, monkeypatch):
    durations = [0.15, 0.6, 0.2, 1, 0.55, 0.18, 7, 0.3]
    clips = [{"path": "call.wav", "start": n / 20 * (each < 1), "duration": each} for n, each in enumerate(durations)]
    Path("a.json").write_text(json.dumps(clips))
    encode("a.json", out="plain", status=1)
    batches, real = [], codec_module.encode_clips

    def noting(runtime, audio, rate):
        batches.append((len(audio), audio.shape[1] // 2560, threading.current_thread() is threading.main_thread()))
        return real(runtime, audio, rate)

    monkeypatch.setattr(codec_module, "encode_clips", noting)
    monkeypatch.setattr(Runtime, "batches", True)
    monkeypatch.setattr(coding, "_LONGEST_BATCHED", 20_000)
    assert encode("a.json", "--jobs", 2, "--runtime", "torch", status=1)["failed"] == 1
    assert sorted(batches) == [(1, 3, True), (2, 6, True), (3, 2, True)]
    assert rows() == rows(folder="plain")

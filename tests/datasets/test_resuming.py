import json
import os
import shutil
import signal
import subprocess
import tarfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile

from lilac_codec.corpus import digests
from lilac_codec.datasets.fetching import Fetcher
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.storage import save_model

PAIRS = "--rows-per-shard", 2


@pytest.mark.slow
def test_a_killed_run_resumes_and_a_live_one_admits_only_other_shares(
    command, lilac, encode, refusal, rows, many, tokens
):
    options = ["--rows-per-shard", "10"]
    arguments = [*command, "encode", many, "out", "--format", "parquet", *options, "--shard", "1/2"]
    with subprocess.Popen(arguments) as run:
        try:
            while not Path("out/part-000002.parquet").exists():
                assert run.poll() is None
                time.sleep(0.005)
            run.send_signal(signal.SIGSTOP)
            for other in (["--shard", "1/2"], [], ["--shard", "2/2", "--channel", "0", "--force"]):
                assert "another run is writing here" in refusal(many, *options, *other)
            assert encode(many, *options, "--shard", "2/2")["coded"] == 120
        finally:
            run.kill()
    left = json.loads(lilac("info", "out", "--json").out)["not_tried"]
    assert 0 < left <= 100
    summary = encode(many, *options)
    assert (summary["coded"], summary["already_done"]) == (left, 240 - left)
    assert (rows("id"), rows("tokens")) == (list(range(240)), tokens[:6] * 40)
    assert [*Path("out").glob(".lilac-partial*"), *Path("out").glob(".*/runs/*")] == []


def test_failed_rows_are_listed_and_tried_again(lilac, encode, rows, talks, wavs, tokens):
    Path("a.txt").write_text("".join(f"talks/{n}.wav\n" for n in range(7)))
    (talks / "1.wav").write_text("not audio")
    for coded in (5, 0):
        summary = encode("a.txt", *PAIRS, status=1)
        assert (summary["coded"], summary["failed"]) == (coded, 2)
    first, second = map(json.loads, lilac("info", "out", "--failed").out.splitlines())
    assert (first["path"], second["path"]) == ("talks/1.wav", "talks/6.wav")
    assert "not audio" in first["cause"]
    assert "No such file" in second["cause"]
    for n in (1, 6):
        (talks / f"{n}.wav").write_bytes(wavs[n])
    assert encode("a.txt", *PAIRS)["coded"] == 2
    assert (rows("tokens"), lilac("info", "out", "--failed").out) == (tokens[:7], "")


def test_a_row_that_only_strict_refused_is_filled_in(encode, rows, talks, wavs):
    (talks / "1.wav").write_bytes(wavs[1][:-2000])
    assert encode(talks, "--strict", status=1)["failed"] == 1
    summary = encode(talks)
    assert (summary["coded"], summary["warned"], rows("path")) == (1, 1, [f"{n}.wav" for n in range(6)])


def test_a_corpus_that_grew_or_moved_gives_a_fresh_runs_shards_and_codes_only_the_new(encode, talks, wavs, contents):
    encode(talks, *PAIRS)
    shutil.copytree(talks, "moved", copy_function=shutil.copyfile)
    Path("moved/00.wav").write_bytes(wavs[6])
    assert encode("moved", *PAIRS)["coded"] == 1
    Path("moved/a.csv").write_text("path,text\n" + "".join(f"{n}.wav,a\n" for n in [5, 4, 3, 2, 1, 0, "00"]))
    assert encode("moved/a.csv", "--rows-per-shard", 4)["coded"] == 0
    encode("moved/a.csv", "--rows-per-shard", 4, out="fresh")
    assert sorted(contents().values()) == sorted(contents("fresh").values())


def test_a_type_that_changes_in_a_late_row_changes_every_shard(encode, talks):
    about = {f"field {n}": n for n in range(40)}
    for last in (1, "one"):
        records = [{"path": "0.wav", "about": {**about, "last": value}} for value in (1, last)]
        (talks / "a.json").write_text(json.dumps(records))
        encode(talks / "a.json", "--rows-per-shard", 1)
    assert [pq.read_table(path)["about"][0]["last"].as_py() for path in sorted(Path("out").glob("part*"))] == [
        "1",
        "one",
    ]


def test_a_stop_among_the_changes_loses_no_tokens(encode, lilac, rows, talks, wavs, tokens, monkeypatch):
    encode(talks, *PAIRS)
    (talks / "00.wav").write_bytes(wavs[6])
    with monkeypatch.context() as patch:
        patch.setattr(pq.ParquetWriter, "write_table", lambda *arguments: signal.raise_signal(signal.SIGINT))
        lilac("encode", talks, "out", "--format", "parquet", *PAIRS, status=130)
    assert encode(talks, *PAIRS)["coded"] == 1
    assert rows("tokens") == [tokens[n] for n in (0, 6, 1, 2, 3, 4, 5)]


@pytest.mark.parametrize("change", ["removed", "recorded again", "column"])
def test_nothing_is_lost_without_force(encode, refusal, rows, talks, wavs, tokens, contents, change):
    (talks / "a.csv").write_text("path,text\n" + "".join(f"{n}.wav,a\n" for n in range(6)))
    encode(talks / "a.csv" if change == "column" else talks, *PAIRS)
    before = contents()
    if change == "removed":
        (talks / "3.wav").unlink()
    elif change == "recorded again":
        (talks / "3.wav").write_bytes(wavs[3][:44] + wavs[7][44 : len(wavs[3])])
    assert ("column 'text'" if change == "column" else "1 row whose audio has changed") in refusal(talks, *PAIRS)
    assert contents() == before
    assert encode(talks, *PAIRS, "--force")["coded"] == (change == "recorded again")
    assert (len(rows()), tokens[3] in rows("tokens")) == (6 - (change == "removed"), change == "column")


def test_two_analyses_never_mix(lilac, encode, refusal, talks, contents):
    save_model(PublishedModel(PublishedConfig(hidden=4, depth=1, stem_blocks=0)), Path("other.safetensors"))
    encode(talks, *PAIRS)
    shutil.copytree("out", "copy", ignore=shutil.ignore_patterns(".*"))
    for options in (["--model", "other.safetensors"], ["--channel", 0], ["--duration", 0.1]):
        assert "must not mix" in refusal(talks, *PAIRS, *options, out="copy")
    before = contents()
    for share in ("2/2", "1/2"):
        assert contents().items() >= before.items()
        encode(talks, *PAIRS, "--model", "other.safetensors", "--force", "--shard", share)
    assert contents().keys() == before.keys()
    assert "made by another analysis" in lilac("decode", "out", "audio", status=1).err
    shutil.copy("out/part-000001.parquet", "copy")
    assert "keep them in two folders" in lilac("info", "copy", status=1).err


def test_a_damaged_shard_is_made_again_and_a_foreign_file_is_never_touched(lilac, encode, refusal, rows, talks, tokens):
    encode(talks, *PAIRS)
    Path("out/part-000001.parquet").write_bytes(b"PAR1")
    assert "is damaged" in lilac("info", "out", status=1).err
    assert (encode(talks, *PAIRS)["coded"], rows("tokens")) == (2, tokens[:6])
    pq.write_table(pa.table({"a": [1]}), "out/part-000002.parquet")
    assert "is no shard of this dataset" in refusal(talks, *PAIRS, "--force")
    assert rows("a", "out/part-000002.parquet") == [1]


@pytest.mark.parametrize("source", ["a.wav", "a.tar", "inside.parquet", "outside.parquet"])
def test_speech_that_is_redacted_in_place_loses_its_tokens(encode, refusal, rows, speech, codec, monkeypatch, source):
    def pack(audio):
        soundfile.write("a.wav", audio, 24000, "PCM_16")
        os.utime("a.wav", (0, 0))
        with tarfile.open("a.tar", "w") as archive:
            archive.add("a.wav")
        plain = {"compression": "none", "write_statistics": False}
        pq.write_table(pa.table({"audio": [Path("a.wav").read_bytes()]}), "inside.parquet", **plain)

    monkeypatch.setattr(digests, "_TICK_NS", 0)
    pq.write_table(pa.table({"audio": [{"bytes": None, "path": "a.wav"}]}), "outside.parquet")
    pack(audio := speech[12_000:36_000].copy())
    encode(source)
    with monkeypatch.context() as patch:
        patch.delattr(Fetcher, "fetch")  # files that were not touched are not read again
        assert encode(source)["already_done"] == 1
    before, audio[4000:9000] = rows("tokens"), 0
    pack(audio)
    assert "audio has changed" in refusal(source)
    assert encode(source, "--force")["coded"] == 1
    assert before != rows("tokens") == [codec.encode(*soundfile.read("a.wav")).tolist()]


@pytest.mark.parametrize("options", [[], ["--duration", 0.1]])
@pytest.mark.parametrize("offline", ["talks", "talks/3.wav"])
def test_force_with_the_audio_offline_keeps_every_shard(lilac, encode, rows, talks, options, offline):
    Path("a.txt").write_text("".join(f"talks/{n}.wav\n" for n in range(7)))  # the last one never was there
    encode("a.txt", *PAIRS, status=1)
    before = rows()
    Path(offline).rename("away")
    arguments = "encode", "a.txt", "out", "--format", "parquet", *PAIRS, "--force", *options
    assert "the old shards stay" in lilac(*arguments, status=1).err
    assert rows() == before
    Path("away").rename(offline)
    assert "the old shards stay" not in lilac(*arguments, status=1).err
    assert rows("samples") == ([2400] * 6 if options else [row["samples"] for row in before])
    assert not list(Path("out").glob(".*/staging/*"))

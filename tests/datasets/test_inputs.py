import datetime
import gzip
import io
import json
import os
import sys
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import read_audio, read_tokens
from lilac_codec.datasets.columns import arrow_type, conform, kind_of_value


def tar(members, **settings):
    with tarfile.open(mode="w", fileobj=(packed := io.BytesIO()), **settings) as archive:
        for name, content in members:
            member = tarfile.TarInfo(name)
            if isinstance(content, tuple):
                (member.type, member.linkname), content = content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


def json_lines(name, records):
    Path(name).write_text("".join(json.dumps(record) + "\n" for record in records))
    return name


def test_a_folder_becomes_sorted_rows_of_bytes(encode, rows, talks, wavs, tokens, codec):
    (talks / "0").mkdir()
    (talks / os.fsdecode(b"0/caf\xe9")).write_bytes(wavs[6])
    (talks / "notes.txt").write_text("none")
    summary = encode(talks, "--rows-per-shard", 3, "--jobs", 2)
    assert (summary["coded"], summary["passed_over_files"]) == (7, [str(talks / "notes.txt")])
    names = {6: "0/caf\\udce9", **{n: f"{n}.wav" for n in range(6)}}
    assert rows() == [{"path": v, "tokens": tokens[n], "samples": 3000 + n, "source_file": v} for n, v in names.items()]
    schemas = [pq.read_schema(path) for path in Path("out").glob("*.parquet")]
    assert [schema.field("tokens").type for schema in schemas] == [pa.list_(pa.list_(pa.uint8()))] * 3
    assert {json.loads(schema.metadata[b"lilac"])["analysis"] for schema in schemas} == {codec.analysis_id.hex()}


def test_the_output_may_lie_inside_the_input(encode, refusal, talks):
    encode(talks, out=talks / "out")
    again = encode(talks, out=talks / "out")
    assert (again["coded"], again["already_done"], again["passed_over"]) == (0, 6, 0)
    assert encode(talks, out=talks / "other")["passed_over"] == 1  # the first one's shard
    assert "is the input itself" in refusal(talks, out=talks)


@pytest.mark.slow
def test_effort_reaches_the_rows_and_is_recorded(lilac, encode, refusal, rows, speech):
    soundfile.write("a.wav", speech[12_000:36_000], 24000)
    encode("a.wav", "--effort", 1)
    for effort in (0, 1):
        lilac("encode", "a.wav", f"{effort}.lilac", "--effort", effort)
    assert rows("tokens") == [read_tokens("1.lilac").tolist()] != [read_tokens("0.lilac").tolist()]
    assert "with --effort 1, which must not mix" in refusal("a.wav")


def test_one_recording_of_no_samples_is_a_row(lilac, rows):
    soundfile.write("a.wav", np.zeros(0), 24000)
    lilac("encode", "a.wav", "--format", "parquet")
    assert rows(folder="a-parquet") == [{"path": "a.wav", "tokens": [[]] * 20, "samples": 0, "source_file": "a.wav"}]


def test_a_tables_columns_get_the_type_that_loses_nothing(encode, rows, talks):
    columns = {
        "speaker": (["19", "20", "0019"], None),
        "votes": (["", "2", "-3"], [None, 2, -3]),
        "score": (["1", "2E+00", "2.50"], [1.0, 2.0, 2.5]),
        "ok": (["TRUE", "false", ""], [True, False, None]),
        "text": (["7", "8", ""], None),
        "verse_id": (["1.1", "1.10", "2"], None),
        "hash": (["12e3", "1", "2"], None),
        "long": (["9007199254740993", "0.5", "1"], None),
        "note": (['"a\tb\nc"', "NA", "null"], ["a\tb\nc", "NA", "null"]),
    }
    lines = [["File Name", *columns], *([f"{n}.wav", *(cells[n] for cells, _ in columns.values())] for n in range(3))]
    (talks / "a.csv").write_bytes("".join(";".join(line) + "\r\n" for line in lines).encode("utf-8-sig"))
    encode(talks / "a.csv", "--rows-per-shard", 1)
    assert repr({name: rows(name) for name in columns}) == repr({k: v[1] or v[0] for k, v in columns.items()})


@pytest.mark.slow
def test_json_keeps_its_types_and_datasets_opens_the_folder(lilac, talks, tokens, load_dataset):
    first = {"id": "007", "late": None, "mixed": 1, "words": [], "about": {"age": 30}, "none": {}, "tokens": ["a"]}
    last = {"late": 1.5, "mixed": "one", "words": [{"at": 1}, {"at": 1.5}], "about": {"tags": ["x"]}, "Samples": 9}
    records = [{"audio_filepath": "talks/0.wav", **first}] * 2 + [{"audio_filepath": "talks/gone.wav"}]
    json_lines("train.json", [*records, {"audio_filepath": "talks/1.wav", **last}])
    result = lilac("encode", "train.json", "test", "--format", "parquet", "--rows-per-shard", 1, status=1)
    assert "column 'tokens' is kept as 'source_tokens'" in result.err
    ((split, dataset),) = load_dataset("test").items()
    assert (split, len(dataset), dataset[0]) == ("train", 3, dataset[1])
    assert dataset[1:] == {
        "path": ["talks/0.wav", "talks/1.wav"],
        "tokens": tokens[:2],
        "samples": [3000, 3001],
        "id": ["007", None],
        "late": [None, 1.5],
        "mixed": ["1", "one"],
        "words": [[], [{"at": 1.0}, {"at": 1.5}]],
        "about": [{"age": 30, "tags": None}, {"age": None, "tags": ["x"]}],
        "none": ["{}", None],
        "source_tokens": [["a"], None],
        "source_Samples": [None, 9],
        "source_file": ["train.json"] * 2,
    }


values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab"), inner),
    max_leaves=6,
)


def holds(stored, value):
    if isinstance(stored, str) and not isinstance(value, str):
        return json.loads(stored) == value
    if isinstance(stored, dict):
        return value.keys() <= stored.keys() and all(holds(each, value.get(name)) for name, each in stored.items())
    return len(stored) == len(value) and all(map(holds, stored, value)) if isinstance(stored, list) else stored == value


@given(st.lists(values, max_size=4))
def test_fuzzed_json_values_come_back_from_parquet(column):
    (kind,) = kind_of_value(column)
    pq.write_table(
        pa.table({"a": pa.array([conform(v, kind) for v in column], arrow_type(kind))}), file := io.BytesIO()
    )
    assert holds(pq.read_table(file)["a"].to_pylist(), column)


def test_common_voice_opens_unchanged(encode, rows, talks, tokens):
    talks.rename("clips")
    header = "client_id\tpath\tsentence\tup_votes\tage\n"
    Path("train.tsv").write_text(header + 'a1\t0.wav\t"Go on\t2\t\nb2\t1.wav\t"Yes."\t0\tteens\n')
    encode("train.tsv")
    assert (rows("tokens"), rows("sentence"), rows("up_votes")) == (tokens[:2], ['"Go on', '"Yes."'], [2, 0])


def test_excerpts_have_the_tokens_of_start_and_duration(lilac, encode, rows, speech):
    soundfile.write("long.flac", np.stack([speech, -speech * (np.arange(len(speech)) > 30_000)], 1), 22050)
    spans = [(1.7, 0.2), (0.5, 0.25), (0.6, 0.21), (1.25, 0.3), (0.5, 0.25), (len(speech) / 22050 - 0.22, 0.3)]
    json_lines("a.json", [{"audio_filepath": "long.flac", "offset": a, "duration": b} for a, b in spans])
    assert encode("a.json", "--strict")["coded"] == 6  # the last one passes the end by no more than rounding
    for row, (start, duration) in zip(rows(), spans, strict=True):
        lilac("encode", "long.flac", "a.lilac", "--force", "--start", start, "--duration", duration)
        assert (row["tokens"], row["offset"]) == (read_tokens("a.lilac").tolist(), start)


def test_each_way_to_give_an_excerpt(encode, rows, talks):
    spans = ["0,05;;", ";0;", "0.025;;0.1", ";-1;-1", "soon;;", "1,000;;", "0.1;;0.05", "9;;"]
    Path("a.csv").write_text("wav;start;duration;end\n" + "".join(f"talks/0.wav;{span}\n" for span in spans))
    errors = [each["message"] for each in encode("a.csv", "--audio-column", "wav", status=1)["errors"]]
    assert rows("samples") == [1800, 3000, 1800, 3000]
    assert rows("end") == ["", "", "0.1", "-1"]  # beside decimal commas, a point may part thousands
    causes = ["line 6: its start is 'soon'", "line 7: its start is '1,000'", "ends before it starts", "past the end"]
    assert all(cause in error for cause, error in zip(causes, errors, strict=True))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_webdataset_shards(encode, rows, wavs, tokens, pack):
    odd = "../" + "é" * 120 + "/b c.v1"
    first = [("./a.txt", b"one\n"), (f"{odd}.WAV", wavs[1]), ("._a.wav", b"\0\5\x16\7"), ("./a.wav", wavs[0])]
    first += [("a.json", b'{"speaker": "007"}'), (f"{odd}.txt", b"two"), ("a.npy", b"\0\1"), ("README", b"none")]
    second = [("a.audio", wavs[2]), ("a.cls", b"3"), ("again.wav", (tarfile.LNKTYPE, "a.audio"))]
    Path("in").mkdir()
    Path("in/0.tar.gz").write_bytes(pack(tar(first)))
    Path("in/1").write_bytes(pack(tar(second) + tar([("a.audio", wavs[3]), ("a.cls", b"4")])))
    assert encode("in", "--rows-per-shard", 2)["passed_over"] == 2
    assert rows("tokens") == [tokens[n] for n in (1, 0, 2, 2, 3)]
    assert rows("path") == [f"{odd}.WAV", "a.wav", "a.audio", "again.wav", "a.audio"]
    assert rows("archive") == ["0.tar.gz"] * 2 + ["1"] * 3
    assert (rows("txt"), rows("cls")) == (["two", "one", None, None, None], [None, None, 3, None, 4])
    assert (rows()[1]["json"], rows()[1]["npy"]) == ({"speaker": "007"}, b"\0\1")


@pytest.mark.parametrize("damage", ["header", "between", "inside", "gzip"])
def test_a_damaged_tar_gives_what_it_can_and_fails(encode, rows, wavs, damage):
    whole = tar([("a.wav", wavs[0]), ("b.wav", wavs[1] * 20)], format=tarfile.USTAR_FORMAT)
    second = whole.index(b"b.wav")
    broken = {"header": whole.replace(b"b.wav", b"c.wav"), "between": whole[:second], "inside": whole[: second + 900]}
    Path("a.tar").write_bytes(broken.get(damage) or gzip.compress(whole, 0)[:60_000])
    (error,) = encode("a.tar", status=1)["errors"]
    assert "cut short, damaged or no tar after a.wav" in error["message"]
    assert rows("path") == ["a.wav"]


def test_bad_members_fail_alone(encode, rows, wavs):
    members = [("a.wav", wavs[0]), ("a.json", b"{"), ("b.wav", (tarfile.SYMTYPE, "a.wav")), ("c.wav", b"no")]
    Path("a.tar").write_bytes(tar([*members, ("d.wav", wavs[1])]))
    assert [error["file"] for error in encode("a.tar", status=1)["errors"]] == ["a.wav", "b.wav", "c.wav"]
    assert rows("path") == ["d.wav"]


@pytest.mark.parametrize("form", ["struct", "bytes", "array", "struct of paths", "paths"])
def test_parquet_with_an_audio_column(encode, rows, talks, wavs, tokens, form):
    names = [f"talks/{n}.wav" for n in range(5)]
    audio = {
        "struct": [{"bytes": wav, "path": name} for wav, name in zip(wavs, names, strict=False)],
        "bytes": wavs[:5],
        "array": [{"array": read_audio(wav)[0], "sampling_rate": 24000} for wav in wavs[:5]],
        "struct of paths": [{"bytes": None, "path": name} for name in names],
        "paths": names,
    }[form]
    audio[3] = None
    kept = {"n": pa.array(range(5), pa.int8()), "day": [datetime.date(2020, 1, 2)] * 5, "blob": [b"\1"] * 5}
    pq.write_table(pa.table({"audio": audio, **kept}), "a.parquet", row_group_size=3)
    assert encode("a.parquet", "--rows-per-shard", 2, status=1)["failed"] == 1
    assert (rows("tokens"), rows("n")) == ([*tokens[:3], tokens[4]], [0, 1, 2, 4])
    assert rows("path")[-1] == ("a.parquet/4" if form in {"bytes", "array"} else "talks/4.wav")
    assert pq.read_schema("out/part-000000.parquet").types[3:-1] == pa.table(kept).schema.types


@pytest.mark.slow
def test_a_hugging_face_set_keeps_its_labels_and_files_may_differ(encode, wavs, load_dataset):
    import datasets

    features = datasets.Features(
        {"speech": datasets.Audio(decode=False), "mood": datasets.ClassLabel(names=["a", "b"])}
    )
    Path("in").mkdir()
    columns = {"speech": [{"bytes": wavs[0], "path": "a.wav"}], "mood": [1]}
    pq.write_table(pa.table(columns, features.arrow_schema), "in/0.parquet")
    pq.write_table(pa.table({"speech": [{"bytes": wavs[1], "path": None}], "late": ["x"]}), "in/1.parquet")
    Path("in/2.parquet").write_bytes(Path("in/1.parquet").read_bytes()[:-9])
    assert "2.parquet: is cut short or damaged" in encode("in", status=1)["errors"][0]["message"]
    dataset = load_dataset()["train"]
    assert (dataset.features["mood"].names, dataset[:]["mood"], dataset[:]["late"]) == (
        ["a", "b"],
        [1, None],
        [None, "x"],
    )


def test_a_parquet_list_of_a_folders_recordings_does_not_double_them(encode, talks):
    pq.write_table(pa.table({"file_name": ["0.wav"]}), talks / "metadata.parquet")
    assert encode(talks)["coded"] == 6


def test_a_refusal_leaves_nothing(lilac, refusal, talks, wavs):
    pq.write_table(pa.table({name: [{"bytes": wavs[0]}] for name in ("clean", "noisy")}), "two.parquet")
    pq.write_table(pa.table({"n": [1]}), "none.parquet")
    Path("late.jsonl").write_text('{"path": "talks/0.wav"}\n{"path"')
    Path("empty").mkdir()
    Path("a.wav.gz").write_bytes(gzip.compress(b"path\ntalks/0.wav"))
    for arguments, cause in [
        (["two.parquet"], "audio may be in clean or noisy; choose with --audio-column"),
        (["none.parquet"], "no column holds audio"),
        (["late.jsonl"], "line 2 is not valid JSON"),
        ([json_lines("a.jsonl", [{"sound": "talks/0.wav"}])], "line 1: has no path"),
        (["a.wav.gz"], "unpack it"),
        (["empty"], "holds no recordings"),
        (["gone"], "no such file or folder"),
        (["-"], "not pipes"),
        (["talks", "--split-channels"], "each --channel"),
        (["talks", "--ray", "ray://127.0.0.1:1"], "Ray Client"),
    ]:
        assert cause in refusal(*arguments)
        assert not Path("out").exists()
    assert "add --format parquet" in lilac("encode", "late.jsonl", "out", status=1).err
    assert "add --format parquet" in lilac("encode", "talks", "out", "--ray", "local", status=1).err


@pytest.mark.parametrize(
    ("module", "extra", "options"), [("pyarrow", "parquet", []), ("ray", "ray", ["--ray", "local"])]
)
def test_a_missing_extra_says_what_to_install(refusal, talks, monkeypatch, module, extra, options):
    monkeypatch.setitem(sys.modules, module, None)
    assert refusal(talks, *options) == f'error: {module} is not installed; run `pip install "lilac-codec[{extra}]"`'

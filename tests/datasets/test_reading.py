import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest


def test_info_sums_up_and_tests_the_checksums(lilac, encode, talks, codec):
    (talks / "bad.wav").write_text("no")
    encode(talks, "--rows-per-shard", 4, status=1)
    facts = json.loads(lilac("info", "out", "--json").out)
    counts = {"shards": 2, "rows": 6, "samples": 18_015, "frames": 12, "failed": 1, "not_tried": 0}
    assert facts.items() >= {**counts, "analysis": codec.analysis_id.hex()}.items()
    shard = Path("out/part-000000.parquet")
    assert "0.50 s" in lilac("info", shard).out
    column, data = pq.read_metadata(shard).row_group(0).column(1), bytearray(shard.read_bytes())
    data[column.dictionary_page_offset + column.total_compressed_size - 2] ^= 1
    shard.write_bytes(data)
    assert "part-000000.parquet: is damaged" in lilac("info", "out", status=1).err


def test_chosen_rows_come_back_as_the_audio_of_their_tokens(lilac, encode, rows, talks):
    (talks / "a.csv").write_text("path,speaker\n" + "".join(f"{n}.wav,{n % 2}\n" for n in range(6)))
    encode(talks / "a.csv", "--rows-per-shard", 2)
    lilac("decode", "out", "audio", "--rows", "1,3-4", "--where", "speaker=1")
    assert sorted(path.name for path in Path("audio").glob("[!.]*")) == ["000001-1.wav", "000003-3.wav"]
    assert "2 already done" in lilac("decode", "out", "audio", "--where", "path=[13].*").out
    lilac("decode", "out", "audio/last.flac", "--rows", 5)
    encode("audio", out="again")
    assert (rows("tokens", "again"), rows("samples", "again")) == (rows("tokens")[1::2], [3001, 3003, 3005])


def test_a_dataset_records_its_bitrate_and_decodes_at_it(lilac, encode, refusal, rows, talks, tokens):
    encode(talks, "--bitrate", 1500)
    assert [(len(each), each[:20]) for each in rows("tokens")] == [(40, each) for each in tokens[:6]]
    assert json.loads(pq.read_schema("out/part-000000.parquet").metadata[b"lilac"])["bitrate"] == 1500
    assert json.loads(lilac("info", "out", "--json").out)["bitrate"] == 1500
    assert "at 1500 b/s, which must not mix" in refusal(talks, "--bitrate", 1050)
    lilac("decode", "out", "audio", "--rows", 2)
    encode("audio", "--bitrate", 1500, out="again")
    assert rows("tokens", "again") == rows("tokens")[2:3]


def test_no_path_leads_out_of_the_folder(lilac, encode, tmp_path, wavs):
    paths = ["../up.wav", str(tmp_path / "whole.wav"), "..\\..\\a.wav", "C:a\n\0", "..", "é" * 300, "same", "same"]
    pq.write_table(pa.table({"path": paths, "audio": [wavs[0]] * len(paths)}), "a.parquet")
    encode("a.parquet")
    before = set(tmp_path.rglob("*"))
    lilac("decode", "out", "audio")
    written = set(tmp_path.rglob("*.wav")) - before
    assert [path.parent for path in written] == [tmp_path / "audio"] * len(paths)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["out", "audio", "--rows", "4-6"], "has 6 rows, counted from 0, so there is no row 6"),
        (["out", "audio", "--rows", "3-1"], "not a list of rows"),
        (["out", "audio", "--where", "speaker=1"], "has no column 'speaker'"),
        (["out", "audio", "--where", "path=none"], "no row was chosen"),
        (["out", "audio.wav"], "takes one row, but 6 are chosen"),
        (["talks", "audio", "--rows", "1"], "choose from a dataset"),
    ],
)
def test_a_wrong_choice_is_refused(lilac, encode, talks, arguments, cause):
    encode(talks)
    assert cause in lilac("decode", *arguments, status=1).err
    assert not list(Path().glob("audio*"))


@pytest.mark.slow
def test_the_example_of_the_manual(encode, talks, tokens, load_dataset):
    page = (Path(__file__).parents[2] / "docs/corpora.md").read_text("utf-8")
    encode(talks, out="shards")
    exec(page.split("```python")[1].split("```")[0], variables := {})
    assert variables["first"].tolist() == tokens[0]

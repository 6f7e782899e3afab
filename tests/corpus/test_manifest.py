import csv
import gzip
import io
import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import LilacError
from lilac_codec.corpus import manifest
from lilac_codec.corpus.columns import Columns
from lilac_codec.corpus.spans import Span

HEADER = ["path", "speaker", "seconds", "transcript"]
ROWS = [["clips/a.wav", "0019", "3.4", 'He said, "stop"; twice'], ["clips/café 1.wav", "zoë", "2", "Go on"]]


def read_manifest(path, *columns):
    """A row's fault counts as a refusal."""
    entries = list(manifest.read_manifest(path, Columns.parse(columns)))
    for entry in entries:
        if entry.fault:
            raise LilacError(entry.fault)
        _ = entry.speaker, entry.transcript
    return entries


def table(rows, separator, **settings):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n", **settings).writerows(rows)
    return text.getvalue()


TSV, CSV = "".join("\t".join(row) + "\n" for row in [HEADER, *ROWS]), table([HEADER, *ROWS], ",")
NEMO = [{"audio_filepath": path, "speaker": speaker, "text": text} for path, speaker, _, text in ROWS]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in NEMO)
FORMS = {
    "plain.tsv": TSV,
    "tabs.txt": TSV,
    "plain.csv": CSV,
    "semicolons.csv": "sep=;\n" + table([HEADER, *ROWS], ";"),
    "bars.csv": table([HEADER, *ROWS], "|"),
    "quoted.tsv": table([HEADER, *ROWS], "\t", quoting=csv.QUOTE_ALL),
    "title.csv": "File,talks.xlsx\n\n" + CSV + ",,5.4,\n",
    "joined.csv": table([HEADER, ROWS[0]], ",") + "\ufeff" + table([HEADER, ROWS[1]], ","),
    "spelled.tsv": TSV.replace("path", " File Name ").replace("speaker", "Client-ID").replace("/", "\\"),
    "decomposed.tsv": unicodedata.normalize("NFD", TSV),
    "broken line.csv": CSV.replace("; twice", ";\ntwice"),
    "nemo.json": JSON_LINES,
    "lines.txt": JSON_LINES,
    "array.json": json.dumps(NEMO, indent=2),
    "nested.jsonl": json.dumps([{"audio": {"path": row[0]}, "reader": row[1], "sentence": row[3]} for row in ROWS]),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    (folder / "clips").mkdir()
    for path, *_ in ROWS:
        (folder / path).touch()
    return folder


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_entries(folder, name):
    for encoding, newline in [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]:
        (folder / name).write_bytes(FORMS[name].replace("\n", newline).encode(encoding))
        entries = read_manifest(folder / name)
        assert [(entry.speaker, entry.transcript) for entry in entries] == [(row[1], row[3]) for row in ROWS]
        assert all(entry.path.samefile(folder / row[0]) for entry, row in zip(entries, ROWS, strict=True))


def test_other_columns_are_kept_as_text(folder):
    (folder / "a.csv").write_text(CSV, "utf-8")
    assert read_manifest(folder / "a.csv")[1].columns == {"speaker": "zoë", "seconds": "2", "transcript": "Go on"}


def test_a_kaldi_list_loses_its_keys(folder):
    (folder / "wav.scp").write_text("first clips/a.wav\nclips/café 1.wav\n", "utf-8")
    assert [entry.path for entry in read_manifest(folder / "wav.scp")] == [folder / row[0] for row in ROWS]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", table(ROWS, ","), "no header names a path column"),
        ("a.csv", "path,text\na.wav,one, two\n", "line 2 has more cells than the header; quote"),
        ("a.tsv", "path\ttext\tText\n", "line 1 names two columns"),
        ("a.csv", "PK\3\4\24\0", "line 1 is not Unicode text; .* a workbook"),
        ("a.jsonl", JSON_LINES[:-5], "line 2 is not valid JSON"),
        ("a.jsonl", JSON_LINES + '{"text": "one"}', "line 3: has no path"),
        ("a.jsonl", '{"id": "a", "recording_id": "r", "start": 0}', "line 1: has no path; .* Lhotse's cuts"),
        ("a.jsonl", '{"path": "a.wav", "speaker": [1, 2]}', "a.wav has several values for 'speaker'"),
        ("a.jsonl", '{"path":' * 100_000, "line 1 is not valid JSON"),
    ],
    ids=lambda value: value[:30],
)
def test_a_refusal_names_the_file_and_the_cause(folder, name, text, message):
    (folder / name).write_text(text, "utf-8")
    with pytest.raises(LilacError, match=f"{name}[:,] {message}"):
        read_manifest(folder / name)


cells = st.text(' ,;|"\n\\#aé1', max_size=8)


@given(st.lists(st.tuples(cells, cells), max_size=5), st.sampled_from(",;|\t"), st.booleans())
def test_fuzzed_tables_that_a_spreadsheet_wrote_come_back(folder, labels, separator, quote_all):
    rows = [["path", "speaker", "text"], *(["clips/a.wav", *row] for row in labels)]
    text = table(rows, separator, quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    (folder / "a.csv").write_text(text, "utf-8")
    expected = [tuple(" ".join(cell.split()) or None for cell in row) for row in labels]
    assert [(entry.speaker, entry.transcript) for entry in read_manifest(folder / "a.csv")] == expected


scraps = st.sampled_from([*'\t\n\r,;"\\[]{}:~\0', "\\ud800", "\\u0000", "path", "null", "9" * 5000]).map(str.encode)


@given(
    st.sampled_from(list(FORMS)),
    st.lists(st.tuples(st.integers(0, 250), st.integers(0, 20), scraps | st.binary(max_size=3)), max_size=4),
)
def test_fuzzed_manifests_give_entries_or_one_line(folder, name, edits):
    data = FORMS[name].encode()
    for start, removed, added in edits:
        data = data[:start] + added + data[start + removed :]
    (folder / name).write_bytes(data)
    try:
        entries, message = read_manifest(folder / name), name
    except LilacError as error:
        entries, message = [], str(error)
    assert name in message
    assert "\n" not in message
    assert not any("\0" in str(entry.path) for entry in entries)


@pytest.mark.parametrize("name", ["long.csv", "long.jsonl", "one line.json", "long.txt"])
def test_a_long_manifest_and_a_long_cell_are_read_whole(tmp_path, name):
    rows = [{"path": f"é{n}.wav", "text": f'"{n}",\n' + "ö" * (700_000 if n == 9 else 997)} for n in range(150)]
    text = {
        ".csv": table([rows[0], *(row.values() for row in rows)], ","),
        ".jsonl": "\n".join(map(json.dumps, rows)),
        ".json": json.dumps(rows),
        ".txt": "".join(f"{row['path']}\n#{row['text'][-997:]}\n" for row in rows),
    }[name[name.index(".") :]]
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode())
    records = read_manifest(tmp_path / name)
    assert [record.name for record in records] == [row["path"] for row in rows]
    if name != "long.txt":
        assert [record.columns["text"] for record in records] == [row["text"] for row in rows]


def test_common_voice_has_its_clips_in_a_folder_and_quotes_are_text(folder):
    sentences = ['"Stop."', '"Stop, he said.', 'A 12" record"', '""']
    (folder / "cv.tsv").write_text("client_id\tpath\tsentence\n" + "".join(f"x\ta.wav\t{s}\n" for s in sentences))
    entries = read_manifest(folder / "cv.tsv")
    assert [(entry.path, entry.transcript) for entry in entries] == [(folder / "clips/a.wav", s) for s in sentences]


def test_a_column_without_a_name_of_its_own_is_kept(folder):
    (folder / "a.csv").write_text(",path,note,note,\n0,clips/a.wav,one,two,\n")
    assert read_manifest(folder / "a.csv")[0].columns == {"column_1": "0", "note": "one", "note_4": "two"}


@pytest.mark.parametrize("separator", "|\t,")
def test_a_quote_never_swallows_rows(folder, separator):
    texts = ['"Wait at the gate', "keep the lamp low", 'until I call."', '"Yes" he said', 'A 12" record']
    (folder / "a.csv").write_text(f"path{separator}text\n" + "".join(f"a.wav{separator}{text}\n" for text in texts))
    assert [entry.transcript for entry in read_manifest(folder / "a.csv")] == texts


def one_row(folder, values, *columns):
    (folder / "a.jsonl").write_text(json.dumps({"path": "a.wav", **values}))
    return read_manifest(folder / "a.jsonl", *columns)[0]


@pytest.mark.parametrize(
    "values",
    [
        {"begin_time": 61.5, "end_time": 63},
        {"offset": 61.5, "duration": 1.5},
        {"startMs": 61_500, "endMs": 63_000},
        {"Start time (s)": "61,5", "Stop": "1:03", "length": 1.5},
        {"start": 61.5, "end": 63, "duration": 1.5, "channel_id": "UCx1", "to": "Ann"},
    ],
)
def test_each_name_of_a_span(folder, values):
    assert one_row(folder, values).span == Span(61.5, 1.5)


@pytest.mark.parametrize(
    ("values", "message", "columns", "span"),
    [
        ({"from": 1, "to": 3}, "'from' looks like a time; pass --column from=start", ["from=start", "to=end"], (1, 2)),
        ({"start_sample": 16_000}, "--column start_sample=ignore", ["start_sample=ignore"], ()),
        ({"start": 1, "dur": 2}, "'dur' looks like a time", ["dur=duration"], (1, 2)),
        ({"end": 3}, "an end but no start", ["end=duration"], (0, 3)),
        ({"start": 1, "offset": 2}, "both 'start' and 'offset'", ["offset=start"], (2,)),
        ({"start": 1, "end": 3, "duration": 60}, "disagree", ["duration=ignore"], (1, 2)),
        ({"side": "B"}, "looks like a channel", ["side=channel"], (0, None, 1)),
        ({"channel": "News"}, "--column channel=ignore", ["channel=ignore"], ()),
    ],
)
def test_a_column_that_is_not_understood_is_refused_until_it_is_named(folder, values, message, columns, span):
    with pytest.raises(LilacError, match=message):
        one_row(folder, values)
    assert one_row(folder, values, *columns).span == Span(*span)


def test_a_misspelt_column_is_refused(folder):
    with pytest.raises(LilacError, match="has no column 'strat'"):
        one_row(folder, {}, "strat=start")


def test_nemos_transcript_may_lie_in_a_file(folder):
    (folder / "said.txt").write_text("Go on\n")
    assert one_row(folder, {"text_filepath": "said.txt"}).transcript == "Go on"


def lhotse_cut(channel, *sources, **changes):
    recording = {"id": "r", "sources": list(sources), "sampling_rate": 16000, "duration": 9.0, **changes}
    said = [{"start": 1, "text": "on", "speaker": "bo"}, {"start": 0, "text": "Go", "speaker": "bo"}]
    cut = {"id": "c", "start": 2.0, "duration": 3.0, "channel": channel, "supervisions": said}
    return {**cut, "recording": recording, "type": "MonoCut"}


LEFT = {"type": "file", "channels": [0], "source": "left.wav"}
OTHERS = {"type": "file", "channels": [1, 2], "source": "clips/a.wav"}


def test_lhotse_cuts_and_recordings(folder):
    cuts = [lhotse_cut(channel, LEFT, OTHERS) for channel in (0, 2)]
    (folder / "cuts.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, cuts)).encode()))
    found = [(each.name, each.span, each.speaker, each.transcript) for each in read_manifest(folder / "cuts.jsonl.gz")]
    assert found == [("left.wav", Span(2, 3), "bo", "Go on"), ("clips/a.wav", Span(2, 3, 1), "bo", "Go on")]
    (folder / "a.jsonl").write_text(json.dumps(cuts[0]["recording"]))
    assert [entry.name for entry in read_manifest(folder / "a.jsonl")] == ["left.wav", "clips/a.wav"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("wav.scp", "r touch ran |\n", "is a pipe"),
        ("wav.scp", "r wav.ark:17\n", "Kaldi archive"),
        ("a.jsonl", json.dumps(lhotse_cut(0, {**LEFT, "type": "command", "source": "touch ran"})), "is a pipe"),
        ("a.jsonl", json.dumps(lhotse_cut(0, LEFT, transforms=[{"name": "Speed"}])), "goes through Speed"),
        ("a.jsonl", '{"id": "m", "tracks": [], "type": "MixedCut"}', "not cut from one recording"),
    ],
    ids=lambda value: value[:12],
)
def test_audio_that_is_no_part_of_a_file_is_refused(tmp_path, monkeypatch, name, text, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(text)
    with pytest.raises(LilacError, match=message):
        read_manifest(tmp_path / name)
    assert not (tmp_path / "ran").exists()

"""The bundled model's bitrates as rows of `lilac eval` and `lilac drift`."""

import pytest

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.codecs import parse_entries


def test_each_bitrate_is_a_row_with_its_own_tokens_which_do_not_drift(lilac, corpus):
    options = "--model", "compact", "--bitrate", "750,1050", "--codec", "compact-3000", "--cycles", 2, "--examples", 0
    rows = lilac("drift", corpus(1), *options).results["codecs"]
    padding = 19 * 2560 / 48000  # the clip's 2 s end within the 19th frame
    wanted = {f"compact-{rate}": pytest.approx(rate * padding) for rate in (750, 1050, 3000)}
    assert {name: row["mean"]["bitrate"] for name, row in rows.items()} == wanted
    assert [row["agreement"]["same_as_first"] for row in rows.values()] == [[1, 1]] * 3
    assert len({row["identity"] for row in rows.values()}) == 3  # or one rate's saved scores would serve another


def test_one_bitrate_keeps_the_models_name_and_applies_to_its_variants(speech):
    entries = parse_entries(["compact"], ["compact-1050-effort-1"], variants=["effort-1"], bitrates=[1500])
    shapes = {entry.name: entry.load("cpu", {}).encode(speech[24000:29120]).shape for entry in entries}
    assert shapes == {"compact": (40, 2), "compact effort-1": (40, 2), "compact-1050-effort-1": (28, 2)}


def test_a_folder_named_like_a_bitrate_is_still_a_model(tmp_path, monkeypatch):
    (tmp_path / "compact-2").mkdir()
    monkeypatch.chdir(tmp_path)
    (entry,) = parse_entries(["compact-2"], [])
    assert (entry.spec, entry.bitrate) == ("compact-2", None)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--codec", "compact-1000"], "750"),
        (["--model", "compact", "--bitrate", "1,500"], "commas only between rates"),
        (["--codec", "opus", "--bitrate", "1500"], "--bitrate applies to LILAC's models"),
    ],
)
def test_a_wrong_bitrate_is_refused_with_its_cause(lilac, corpus, options, cause):
    assert cause in lilac("eval", corpus(1), *options).error


def test_a_variant_of_the_lowest_rate_is_refused_at_another():
    (entry,) = parse_entries([], ["compact-1500-free"])
    with pytest.raises(EvaluationError, match="lowest bitrate alone"):
        entry.load("cpu", {})

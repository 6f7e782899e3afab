"""All ratings here are simulated."""

import csv
import json
import re

import numpy as np
import pytest

from .people import QUALITY, simulate

HEADER = "session_test_id,email,session_uuid,trial_id,rating_stimulus,rating_score,rating_time,rating_comment"
WEB_QUALITY = {"reference": 96, "anchor35": 20, "anchor70": 60, "ours": 50, "same": 50, "better": 70}


def attentive(seed, **changes):
    random = np.random.default_rng(seed)
    return lambda item, condition: changes.get(f"{item.kind}_{condition}", QUALITY[condition] + random.integers(-4, 5))


def results(report):
    return json.loads((report / "results.json").read_text("utf-8"))


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_screening_follows_the_rules_and_only_kept_listeners_count(listen, folder):
    for seed in range(4):
        simulate(folder, attentive(seed, test_anchor70=95, catch_duplicate=80, catch_reference=100), name="Ann")
    simulate(folder, attentive(4, training_anchor35=100, test_anchor35=100, catch_duplicate=95, catch_reference=95))
    simulate(folder, attentive(5), trials=4)
    simulate(folder, attentive(6, catch_anchor35=50, catch_duplicate=50))
    simulate(folder, attentive(7, catch_anchor35=50, catch_reference=49))
    simulate(folder, lambda item, condition: 3 if item.kind == "test" else QUALITY[condition])
    simulate(folder, attentive(8))
    simulate(folder, attentive(9), name="Bo", trials=0)
    printed, found = listen("analyse", folder, "--exclude", "L10"), results(folder / "report")
    assert [facts["left_out"] for facts in found["listeners"].values()] == [
        *[None] * 5,
        "did not give all ratings",
        *["failed a catch trial"] * 2,
        "gave constant ratings",
        "excluded by the organiser",
        "did not give all ratings",
    ]
    for line in (
        "L6: did not give all ratings; completed 3 of 4 trials, without ",
        "L7: failed a catch trial; the 3.5 kHz anchor got 50 and the references ",
        "L9: gave constant ratings; all are 3.",
        "L11 (Bo): did not give all ratings; left before saving a trial.",
    ):
        assert f"Left out {line}" in printed.err
    codes = [row["code"] for row in rows(folder / "report" / "listeners.csv")]
    assert ([number for number, code in enumerate(codes, 1) if not code], len(set(codes))) == ([6, 11], 10)
    assert found["conditions"]["compact"]["mean"] == pytest.approx(55, abs=2)
    assert found["conditions"]["anchor35"]["mean"] == pytest.approx(36, abs=2)
    assert found["diagnostics"]["duplicate_disagreement"] == 16
    assert list(found["diagnostics"]["weak_anchor_items"].values()) == [0.8, 0.8]
    assert found["listeners"]["L5"]["bias"] == pytest.approx((80 - 25) / 5, abs=2)
    assert found["listeners"]["L5"]["deviation"] > 2 * found["listeners"]["L1"]["deviation"]
    assert "compact minus coarse" in printed.out
    assert "Too few listeners to trust" in printed.err
    assert "the name ann" in printed.err
    assert len(rows(folder / "report" / "ratings.csv")) == 10 * 25 - 5

    listen("analyse", folder / "report" / "ratings.csv", "--exclude", "L10", "--focus", "compact")
    again = results(folder / "report" / "ratings-report")
    assert (again["conditions"], again["contrasts"]) == (found["conditions"], found["contrasts"])


def test_with_catch_trials_a_missed_hidden_reference_is_only_reported(listen, folder):
    simulate(folder, attentive(0, test_reference=89))
    simulate(folder, attentive(1, test_reference=90))
    assert "hidden reference: L1, under 90 in 2 of 2 trials (89, 89).\n" in listen("analyse", folder).err
    assert results(folder / "report")["kept"] == 2


def test_too_few_listeners_get_a_report_without_estimates(listen, folder):
    assert "no listener has rated" in listen("analyse", folder, status=1).err
    simulate(folder, attentive(0), trials=1)
    assert "0 of 1 passed" in listen("analyse", folder).err
    simulate(folder, attentive(1))
    simulate(folder, attentive(2))
    assert "--force" in listen("analyse", folder, status=1).err
    printed, found = listen("analyse", folder, "--force"), results(folder / "report")
    assert (printed.out, found["conditions"], found["contrasts"]) == ("", {}, [])
    assert "Too few listeners to estimate" in printed.err
    assert "Too few listeners to estimate" in (folder / "report" / "index.html").read_text("utf-8")
    assert "no such listener" in listen("analyse", folder, "--force", "--exclude", "L9", status=1).err
    assert "declared" in listen("analyse", folder, "--force", "--focus", "coarse", status=1).err


def test_ratings_without_any_spread_are_not_modelled(listen, folder):
    for _ in range(3):
        simulate(folder, lambda item, condition: QUALITY[condition])
    assert "Nothing is estimated" in listen("analyse", folder).err
    assert results(folder / "report")["diagnostics"]["icc"] == 1


def webmushra(listeners=20):
    """The noise has no mean in any condition of any trial, so the effects are known but for rounding."""
    noise = np.random.default_rng(0).normal(0, 4, (listeners, 4, len(WEB_QUALITY)))
    noise[:, :, 0] /= 4  # or listeners would miss the hidden reference
    scores = noise - noise.mean(0) + list(WEB_QUALITY.values()) + np.linspace(-2, 2, listeners)[:, None, None]
    return [HEADER] + [
        f"t,,id{listener},{trial},{name},{min(round(score), 100)},9000,"
        for listener, trials in enumerate(scores)
        for trial, row in zip(("training", "a", "b", "c"), trials, strict=True)
        for name, score in zip(WEB_QUALITY, row, strict=True)
    ]


def test_webmushra_ratings_give_their_known_effects(listen, tmp_path):
    (tmp_path / "mushra.csv").write_text("\n".join(webmushra()))
    printed = listen("analyse", tmp_path / "mushra.csv", "--focus", "ours")
    found = results(tmp_path / "mushra-report")
    assert (found["kept"], found["model"]["items"]) == (20, 3)
    assert "Too few" not in printed.err
    assert "no listener was screened by those" in printed.err
    assert {name: row["mean"] for name, row in found["conditions"].items()} == pytest.approx(WEB_QUALITY, abs=0.2)
    better, same = found["contrasts"]
    assert (better["second"], same["second"]) == ("better", "same")
    assert better["p_holm"] == 2 * better["p"] < 1e-6
    assert same["p_holm"] == same["p"] > 0.05
    for row, truth in ((better, -20), (same, 0)):
        assert all(row[key][0] < truth < row[key][1] for key in ("interval", "bootstrap_interval"))
        assert np.ptp(row["interval"]) == pytest.approx(2 * 1.96 * 4 * np.sqrt(2 / 60), rel=0.15)
    assert found["diagnostics"]["reference_mean"] == pytest.approx(found["conditions"]["reference"]["mean"])
    contrasts, means = (rows(tmp_path / "mushra-report" / name) for name in ("contrasts.csv", "means.csv"))
    assert float(contrasts[0]["bootstrap_high"]) == better["bootstrap_interval"][1]
    assert float(means[0]["low"]) == found["conditions"]["reference"]["interval"][0]


def test_a_difference_that_rests_on_one_clip_is_flagged(listen, tmp_path):
    (tmp_path / "mushra.csv").write_text("\n".join(re.sub(r",a,same,\d+", ",a,same,5", line) for line in webmushra()))
    warned = listen("analyse", tmp_path / "mushra.csv", "--focus", "ours").err
    assert re.findall("The model tells (.*), but", warned) == ["ours from same"]


def analysed(listen, tmp_path, lines, *options):
    (tmp_path / "mushra.csv").write_text("\n".join(lines))
    printed = listen("analyse", tmp_path / "mushra.csv", "--force", "--focus", "ours", *options)
    return printed, results(tmp_path / "mushra-report")


def test_without_catch_trials_the_hidden_reference_screens(listen, tmp_path):
    careless = [f"t,,x,{trial},{name},{100 - score},1," for trial in "abc" for name, score in WEB_QUALITY.items()]
    printed, found = analysed(listen, tmp_path, webmushra(4) + careless)
    assert "Left out x: missed the hidden reference; under 90 in 3 of 3 trials (4, 4, 4)." in printed.err
    assert (found["kept"], found["contrasts"][0]["difference"]) == (4, pytest.approx(-20, abs=0.5))


def test_what_only_an_excluded_listener_rated_is_asked_of_nobody(listen, tmp_path):
    pilot = [f"t,,pilot,{trial},{name},95,1," for trial in "abcd" for name in (*WEB_QUALITY, "dropped")]
    _, found = analysed(listen, tmp_path, webmushra(3) + pilot, "--exclude", "pilot")
    assert (found["kept"], found["model"]["items"], set(found["conditions"])) == (3, 3, set(WEB_QUALITY))


@pytest.mark.parametrize("others", ["id", "other"])
def test_trials_with_other_conditions_are_a_group_of_their_own(listen, tmp_path, others):
    header, *first = (line for line in webmushra(3) if "training" not in line)
    second = [re.sub(r",id(\d),", rf",{others}\1,noisy-", line).replace("better", "rival") for line in first]
    printed, found = analysed(listen, tmp_path, [header, *first, *second])
    pairs = [(row["second"], row["group"], round(row["difference"])) for row in found["contrasts"]]
    assert pairs == [("better", 1, -20), ("same", 1, 0), ("rival", 2, -20), ("same", 2, 0)]
    assert "hidden reference (group 2)" in printed.out
    assert analysed(listen, tmp_path, [header, *second[::-1], *first])[0].out == printed.out


def test_a_comment_from_webmushra_stands_with_its_sound(listen, tmp_path):
    analysed(listen, tmp_path, [HEADER, "t,,x,a,reference,100,1,", "t,,x,a,ours,50,1,buzzy"])
    assert "(ours)</small><br><q>buzzy" in (tmp_path / "mushra-report" / "index.html").read_text("utf-8")


def without_ids(lines):
    return [",".join(cells[:2] + cells[3:]) for cells in (line.split(",") for line in lines)]


@pytest.mark.parametrize(
    "change",
    [
        without_ids,
        lambda lines: ["\ufeffMy test\r", "", *(line.replace(",", ";") + "\r" for line in lines), ";;;"],
        lambda lines: lines + lines,
        lambda lines: [*lines, "t,,id0,warm-up,reference,100,1,", 't,,id0,warm-up,ours,3,1,"two\nlines, ""quoted"""'],
    ],
)
def test_other_forms_of_the_file_give_the_same_ratings(tmp_path, change):
    from lilac_codec.listening.ratings import read_ratings

    found = []
    for lines in (webmushra(3), change(webmushra(3))):
        (tmp_path / "mushra.csv").write_text("\n".join(lines), "utf-8", newline="")
        ratings = read_ratings(tmp_path / "mushra.csv")
        table = ratings.table.query("kind == 'test'")
        found.append([list(table["listener"].factorize()[0]), list(table["score"]), ratings.items, ratings.contrasts])
    assert found[0] == found[1]
    assert len(found[0][3]) == 3


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["a,b", "1,2"], "no header has trial_id"),
        ([HEADER], "holds no ratings"),
        ([HEADER, "t,,x,a,ours,50,1,", "t,,x,a,same,101,1,"], "line 3: the score '101'"),
        ([HEADER, "t,,x,a,ours"], "line 2: the score ''"),
        ([HEADER, "t,,,a,ours,50,1,"], "line 2: it names no listener"),
        ([HEADER, "t,,x,a,ours,50,1,", "t,,x,a,ours,51,1,"], "x has two scores for ours in a"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(listen, tmp_path, lines, message):
    (tmp_path / "mushra.csv").write_text("\n".join(lines))
    assert message in listen("analyse", tmp_path / "mushra.csv", status=1).err
    assert not (tmp_path / "mushra-report").exists()

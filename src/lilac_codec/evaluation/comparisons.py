"""Statistics across the rows of a report: paired tests between codecs, and the spread between training runs."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from lilac_codec.evaluation.clips import Clip
from lilac_codec.evaluation.metrics import AGREEMENTS, FIRST_CYCLE_ONLY
from lilac_codec.evaluation.scores import Score, Scores
from lilac_codec.evaluation.statistics import error_rate_of, holm, mean_of, paired_test

_LEAST_SPEAKERS = 6  # swapping fewer can never give a p-value under 0.05


def compare(scores: dict[str, dict[str, Scores]], rows: Sequence[str], clips: Sequence[Clip]) -> dict[str, Any]:
    """The first row against each other one. `scores` are by metric and row, and each metric is one family of tests."""
    first, *others = rows
    unit, names = independent_units(clips)
    against: dict[str, dict[str, Any]] = {row: {} for row in others}
    for name, columns in scores.items():
        if name in (*AGREEMENTS, *FIRST_CYCLE_ONLY):
            continue
        units = [each for each, score in zip(names, columns[first], strict=True) if isinstance(score, Score)]
        statistic, ours, family = error_rate_of if name.endswith("_eer") else mean_of, _table(columns[first]), []
        for row in others:
            if len(ours) and len(theirs := _table(columns[row])):
                (difference, interval), p = paired_test(ours, theirs, units, statistic)
                against[row][name] = {"difference": difference, "interval": interval, "p": p}
                family.append(against[row][name])
        for test, adjusted in zip(family, holm([test["p"] for test in family]), strict=True):
            test["p_holm"] = adjusted
    return {"codec": first, "unit": unit, "against": against}


def independent_units(clips: Sequence[Clip]) -> tuple[str, list[str]]:
    """What is resampled whole, "speaker" or "clip", and the one that each clip belongs to."""
    speakers = [clip.speaker or "" for clip in clips]
    if all(speakers) and len(set(speakers)) >= _LEAST_SPEAKERS:
        return "speaker", speakers
    return "clip", [clip.name for clip in clips]


def _table(column: Scores) -> np.ndarray:
    return np.array([[each.value, *(each.impostors or [each.weight])] for each in column if isinstance(each, Score)])


def over_seeds(codecs: dict[str, Any]) -> dict[str, Any]:
    """Rows called `NAME#SEED` are runs of one recipe: the mean and the sample standard deviation of their means."""
    runs = defaultdict(list)
    for row in codecs:
        name, *seed = re.split(r"#\w+", row, maxsplit=1)
        if seed:
            runs[name + seed[0]].append(row)  # what follows the seed, such as a channel, stays
    groups = {}
    for group, rows in runs.items():
        if len(rows) > 1:
            means = {name: [codecs[row]["mean"][name] for row in rows] for name in codecs[rows[0]]["mean"]}
            means = {name: values for name, values in means.items() if None not in values}
            groups[group] = {
                "rows": rows,
                "mean": {name: float(np.mean(values)) for name, values in means.items()},
                "deviation": {name: float(np.std(values, ddof=1)) for name, values in means.items()},
            }
    return groups

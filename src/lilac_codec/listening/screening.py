"""Which listeners count. The rules are the paper's and ITU-R BS.1534's, and look at no codec's scores."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from lilac_codec.listening.design import DUPLICATE, LOW_ANCHOR, REFERENCE
from lilac_codec.listening.ratings import Ratings

# BS.1534-3, 4.1.2: a listener may put the hidden reference under 90 for at most 15% of the clips.
_LEAST_REFERENCE, _MOST_MISSES = 90, 0.15


@dataclass(frozen=True)
class Verdict:
    left_out: str | None = None  # the rule that the listener broke
    detail: str | None = None  # where, and by which scores
    missed_reference: str | None = None  # how a listener whom the catch trials keep breaks BS.1534's rule


def screen(ratings: Ratings) -> dict[str, Verdict]:
    table, has_catches = ratings.table, has_catch_trials(ratings)
    return {
        listener: Verdict("excluded by the organiser")
        if listener in ratings.excluded
        else _judge(table[table["listener"] == listener], ratings, has_catches)
        for listener in ratings.listeners
    }


def has_catch_trials(ratings: Ratings) -> bool:
    return any({LOW_ANCHOR, REFERENCE} <= ratings.items[item] for item in ratings.catches)


def catch_scores(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each catch trial of each listener, with the scores of the low anchor and of both references."""
    scores = table[table["kind"] == "catch"].pivot(index=["listener", "item"], columns="condition", values="score")
    return scores.reindex(columns=[LOW_ANCHOR, REFERENCE, DUPLICATE]).dropna()


def _judge(own: pd.DataFrame, ratings: Ratings, has_catches: bool) -> Verdict:
    tested = own[own["kind"] == "test"]
    if missing := _missing(own, ratings):
        return Verdict("did not give all ratings", missing)
    if tested["score"].nunique() == 1:
        return Verdict("gave constant ratings", f"all are {tested['score'].iloc[0]:g}")
    if failed := _failed_catches(own):
        return Verdict("failed a catch trial", failed)
    if (misses := _missed_references(tested)) and not has_catches:
        return Verdict("missed the hidden reference", misses)
    return Verdict(missed_reference=misses)


def _missing(own: pd.DataFrame, ratings: Ratings) -> str:
    """Groups of trials may have different listeners, so only those that this one began are required."""
    rated = {item: frozenset(conditions) for item, conditions in own.groupby("item")["condition"]}
    if not rated:
        return "left before saving a trial"
    begun = [group for group in ratings.groups if not rated.keys().isdisjoint(group)] or ratings.groups
    required = [*(item for group in begun for item in group), *ratings.catches]
    gaps = [
        f"{', '.join(sorted(absent))} in {item}" if item in rated else item
        for item in required
        if (absent := ratings.items[item].difference(rated.get(item, ())))
    ]
    if not gaps:
        return ""
    more = f" and {len(gaps) - 3} more" if len(gaps) > 3 else ""
    return f"completed {len(required) - len(gaps)} of {len(required)} trials, without {'; '.join(gaps[:3])}{more}"


def _failed_catches(own: pd.DataFrame) -> str:
    return "; ".join(
        f"the 3.5 kHz anchor got {anchor:g} and the references {reference:g} and {duplicate:g} in {item}"
        for (_, item), anchor, reference, duplicate in catch_scores(own).itertuples()
        if anchor >= min(reference, duplicate)
    )


def _missed_references(tested: pd.DataFrame) -> str | None:
    scores = tested.loc[tested["condition"] == REFERENCE, "score"]
    low = scores[scores < _LEAST_REFERENCE]
    if len(low) <= _MOST_MISSES * len(scores):
        return None
    return f"under {_LEAST_REFERENCE} in {len(low)} of {len(scores)} trials ({', '.join(f'{x:g}' for x in low)})"

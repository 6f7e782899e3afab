"""From ratings to the results, as `results.json` holds them."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from lilac_codec import __version__
from lilac_codec.evaluation.statistics import holm
from lilac_codec.listening.design import DUPLICATE, MID_ANCHOR, REFERENCE
from lilac_codec.listening.ratings import Ratings
from lilac_codec.listening.screening import Verdict, catch_scores, has_catch_trials
from lilac_codec.listening.statistics import Fit, Panel, crossed_bootstrap, fit_model, has_residual, icc

FEWEST_LISTENERS = 3
ENOUGH_LISTENERS = 20  # what ITU-R BS.1534 finds often sufficient


def analyse(ratings: Ratings, verdicts: dict[str, Verdict]) -> dict[str, Any]:
    """With too few listeners, nothing is estimated, and a note says so."""
    kept = [listener for listener, verdict in verdicts.items() if not verdict.left_out]
    table = ratings.table[ratings.table["listener"].isin(kept)]
    listeners = {
        person.id: {"name": person.name, "code": person.code, **asdict(verdicts[person.id])}
        for person in ratings.listeners.values()
    }
    notes = [*ratings.notes, *_screening_notes(ratings, verdicts, kept)]
    results: dict[str, Any] = {"format": 1, "version": __version__, "kept": len(kept), "listeners": listeners}
    results |= {"conditions": {}, "contrasts": [], "groups": [], "model": None, "diagnostics": None, "notes": notes}
    passed = f"{len(kept)} of {len(verdicts)} passed the screening"
    if len(kept) < FEWEST_LISTENERS:
        notes.insert(0, f"Too few listeners to estimate anything: {passed}, and at least {FEWEST_LISTENERS} must.")
        return results
    if len(kept) < ENOUGH_LISTENERS:
        notes.insert(0, f"Too few listeners to trust the intervals: {passed}; aim for {ENOUGH_LISTENERS} or more.")

    tested = table[table["kind"] == "test"]
    results["diagnostics"] = _diagnostics(tested, catch_scores(table))
    for listener, distances in _distances(tested).items():
        listeners[listener] |= distances
    for number, items in enumerate(groups := ratings.groups, 1):
        # A score is relative to the sounds beside it, so trials with other conditions are never pooled.
        group = _analyse_group(tested[tested["item"].isin(items)], ratings.contrasts)
        label = f" (group {number})" if len(groups) > 1 else ""
        if label:
            conditions = ", ".join(sorted(ratings.items[items[0]]))
            notes.append(f"Group {number} is analysed apart: {conditions} in {', '.join(items)}.")
        notes += [f"{note}{label}." for note in group["notes"]]
        results["conditions"] |= {name + label: row for name, row in group["conditions"].items()}
        results["contrasts"] += [row | {"group": number} for row in group["contrasts"]]
        results["groups"].append({"items": items, "model": group["model"]})
    results["model"] = results["groups"][0]["model"] if len(groups) == 1 else None
    for row, adjusted in zip(results["contrasts"], holm([row["p"] for row in results["contrasts"]]), strict=True):
        row["p_holm"] = float(adjusted)
        low, high = row["bootstrap_interval"]
        if adjusted < 0.05 and low < 0 < high:
            pair = f"{row['first']} from {row['second']}"
            notes.append(f"The model tells {pair}, but the bootstrap does not: other clips or listeners may differ.")
    return results


def _screening_notes(ratings: Ratings, verdicts: dict[str, Verdict], kept: list[str]) -> list[str]:
    notes = []
    if not has_catch_trials(ratings):
        has_reference = any(REFERENCE in conditions for conditions in ratings.items.values())
        instead = "BS.1534's rule on the hidden reference was applied" if has_reference else "nor by a hidden reference"
        notes.append(f"There are no catch trials, so no listener was screened by those; {instead}.")
    if missed := [f"{who}, {how}" for who in kept if (how := verdicts[who].missed_reference)]:
        rule = "Kept by the catch trials, though BS.1534 would leave them out for the hidden reference"
        notes.append(f"{rule}: {'; '.join(missed)}.")
    names = Counter(ratings.listeners[listener].name.casefold() for listener in kept)
    if repeated := [name for name, count in names.items() if name and count > 1]:
        notes.append(f"Several listeners gave the name {', '.join(repeated)}; if they are one person, use --exclude.")
    return notes


def _analyse_group(tested: pd.DataFrame, contrasts: list[tuple[str, str]]) -> dict[str, Any]:
    """For trials with the same conditions, which each of their listeners has rated in full."""
    nothing: dict[str, Any] = {"conditions": {}, "contrasts": [], "model": None}
    if (count := tested["listener"].nunique()) < FEWEST_LISTENERS:
        return nothing | {"notes": [f"Too few listeners to estimate anything: {count}"]}
    panel, conditions, corpora = _panel(tested)
    if not has_residual(panel):
        return nothing | {"notes": ["Nothing is estimated: the ratings agree so exactly that they show no error"]}
    fit, notes = fit_model(panel), []
    if not fit.converged:
        notes.append("The mixed model did not converge; rely on the bootstrap's intervals")
    if len(panel.corpora) == len(corpora):
        notes.append("With one clip to a corpus, the intervals say nothing about other clips")
    variances = {"listener": fit.listener, "item": fit.item, "residual": fit.residual}
    model = {"listeners": count, "items": len(panel.corpora), "corpora": corpora, "variances": variances}
    present = [pair for pair in contrasts if set(pair) <= set(conditions)]
    return _estimates(fit, conditions, corpora, present) | {"model": model, "notes": notes}


def _panel(tested: pd.DataFrame) -> tuple[Panel, list[str], list[str]]:
    """With the names of its conditions and of its corpora."""
    corpus_of = tested.groupby("item")["corpus"].first()
    listeners = sorted(tested["listener"].unique(), key=lambda name: (len(name), name))  # L9 before L10
    axes = [listeners, list(corpus_of.index), sorted(tested["condition"].unique())]
    scores = tested.set_index(["listener", "item", "condition"])["score"].reindex(pd.MultiIndex.from_product(axes))
    numbers, corpora = pd.factorize(corpus_of)
    return Panel(scores.to_numpy(float).reshape([*map(len, axes)]), numbers), axes[2], list(corpora)


def _estimates(fit: Fit, names: list[str], corpora: list[str], contrasts: list[tuple[str, str]]) -> dict[str, Any]:
    random = np.random.default_rng(0)
    refits, draws = fit.refits(random), crossed_bootstrap(fit.panel, random)
    conditions = {
        names[index]: {
            "mean": float(fit.means[index]),
            "interval": list(norm.interval(0.95, fit.means[index], fit.mean_error)),
            "bootstrap_interval": _interval(draws[:, index]),
            "by_corpus": dict(zip(corpora, fit.cells[:, index].tolist(), strict=True)),
            "by_listener": (fit.panel.scores[:, :, index] @ fit.panel.weights).tolist(),
        }
        for index in np.argsort(-fit.means)
    }
    rows: list[dict[str, Any]] = []
    for first, second in contrasts:
        signs = np.array([(name == first) - (name == second) for name in names])
        difference = float(fit.means @ signs)
        row = {"first": first, "second": second, "difference": difference, "interval": _interval(refits @ signs)}
        row |= {"bootstrap_interval": _interval(draws @ signs), "standard_error": fit.contrast_error}
        rows.append(row | {"p": float(2 * norm.sf(abs(difference) / fit.contrast_error))})
    return {"conditions": conditions, "contrasts": rows}


def _interval(draws: np.ndarray) -> list[float]:
    return np.percentile(draws, [2.5, 97.5]).tolist()


def _diagnostics(tested: pd.DataFrame, catches: pd.DataFrame) -> dict[str, Any]:
    references, anchors = (tested[tested["condition"] == name] for name in (REFERENCE, MID_ANCHOR))
    # BS.1534-3, 4.1.2: an item whose anchor often gets over 90 was not degraded enough by it.
    shares = (anchors["score"] > 90).groupby(anchors["item"]).mean()
    shared = tested.pivot(index="listener", columns=["item", "condition"], values="score").dropna(axis=1)
    gaps = (catches[REFERENCE] - catches[DUPLICATE]).abs()
    return {
        "reference_mean": float(references.groupby("corpus")["score"].mean().mean()) if len(references) else None,
        "icc": None if shared.empty else icc(shared.to_numpy(float)),
        "duplicate_disagreement": float(gaps.mean()) if len(gaps) else None,
        "weak_anchor_items": shares[shares > 0.25].to_dict() if len(shares) else None,
    }


def _distances(tested: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Each listener's distance from the mean of the others' ratings of the same sounds."""
    sounds = tested.groupby(["item", "condition"])["score"]
    gaps = tested["score"] - (sounds.transform("sum") - tested["score"]) / (sounds.transform("count") - 1)
    return {
        listener: {"bias": float(own.mean()), "deviation": float(own.abs().mean())}
        for listener, own in gaps.dropna().groupby(tested["listener"])
    }

"""From each clip's scores to `results.json`."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from lilac_codec import __version__
from lilac_codec.evaluation.comparisons import independent_units
from lilac_codec.evaluation.downstream.experiment import Design, Findings, Score
from lilac_codec.evaluation.experiment import row_name
from lilac_codec.evaluation.statistics import weighted_mean


def summarise(design: Design, findings: Findings) -> dict[str, Any]:
    rows: dict[str, dict[int, list[Score]]] = defaultdict(lambda: defaultdict(list))
    for score in findings.scores:
        rows[row_name(score.entry, score.channel, design.channels)][score.cycle].append(score)
    clips = next(iter(rows.values()))[0]  # all rows and cycles have the same, in the same order
    unit, units = independent_units([score.clip for score in clips])
    codes = np.unique(units, return_inverse=True)[1]
    return {
        "experiment": "downstream",
        "version": __version__,
        "cycles": list(design.cycles),
        "steps": design.steps,
        "seed": design.seed,
        "clips": len(clips),
        "seconds": sum(score.seconds for score in clips),
        "unit": unit,
        "models": {entry.name: model for entry, model in findings.models.items()},
        "codecs": {
            name: {
                "codec": cycles[0][0].entry.name,
                "via": cycles[0][0].channel.name,
                "cycles": {str(cycle): _estimates(scores, cycles[0], codes) for cycle, scores in cycles.items()},
            }
            for name, cycles in rows.items()
        },
        "warnings": findings.warnings,
    }


def _estimates(scores: list[Score], firsts: list[Score], units: np.ndarray) -> dict[str, Any]:
    """Each figure is a ratio of sums over the clips. `units` numbers the groups that are resampled."""

    def total(name: str, of: list[Score] = scores) -> np.ndarray:
        return np.bincount(units, [getattr(score, name) for score in of])

    bits, first_bits = total("bits"), total("bits", firsts)
    ratios = {
        "bits_per_second": (bits, total("seconds")),
        "bits_per_frame": (bits, total("frames")),
        "change": (bits - first_bits, total("seconds")),
        "same_as_first": (total("same_tokens"), total("tokens")),
    }
    estimates = {name: weighted_mean(list(above / below), list(below)) for name, (above, below) in ratios.items()}
    return {
        "mean": {name: mean for name, (mean, _) in estimates.items()},
        "interval": {name: interval for name, (_, interval) in estimates.items()},
        "cycles_run": max(score.cycles_run for score in scores),
    }


def clip_lines(design: Design, findings: Findings) -> list[dict[str, object]]:
    return [
        {
            "codec": row_name(score.entry, score.channel, design.channels),
            "clip": score.clip.name,
            "speaker": score.clip.speaker,
            "seconds": score.seconds,
            "cycle": score.cycle,
            "frames": score.frames,
            "bits": score.bits,
            "same_as_first": score.same_tokens / score.tokens,
        }
        for score in findings.scores
    ]

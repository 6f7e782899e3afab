"""Codecs by name."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lilac_codec.errors import EvaluationError
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.evaluation.codecs.classic import CODEC2_FIELDS, Codec2, LowPass, Opus
from lilac_codec.evaluation.codecs.custom import load_custom, registered
from lilac_codec.evaluation.codecs.lilac import check_variant, load_lilac
from lilac_codec.evaluation.codecs.neural import Dac, Encodec, Mimi, Snac
from lilac_codec.evaluation.codecs.research import DualCodec, FunCodec, Lfsc, SpeechTokenizer
from lilac_codec.evaluation.identity import digest
from lilac_codec.evaluation.optional import loading_weights, weights_remedy

NETWORKS: dict[str, Any] = {
    kind.__name__.lower(): kind for kind in (Encodec, Mimi, Dac, Snac, SpeechTokenizer, DualCodec, FunCodec, Lfsc)
}
ORIGINAL = "original"
_FAMILIES = ("opus", "lowpass", *NETWORKS)
_NAMED_MODELS = ("compact", "published")
_CHOICES = f"codec2-700c, codec2-1200, opus[-KBPS], lowpass-KHZ, {', '.join(NETWORKS)}"


@dataclass(frozen=True)
class Entry:
    """A codec that was asked for: its name in the results, and how any process can load it."""

    name: str
    spec: str
    is_model: bool  # one of LILAC's
    whole: bool = False
    limits: bool = True
    variant: str = ""  # of a model

    def load(self, device: str, weights: Mapping[str, str]) -> Baseline:
        try:
            if self.is_model:
                codec = load_lilac(self.spec, self.variant, device, self.whole, self.limits)
            elif custom := self.spec if ":" in self.spec else _plug_in(self.spec):
                return load_custom(custom)
            else:
                codec = _baseline(self.spec, device, weights)
        except EvaluationError as error:
            raise EvaluationError(f"codec {self.spec}: {error}") from error
        return Baseline(codec, digest(type(codec).__name__, codec.identity))


def parse_entries(
    models: Sequence[str],
    codecs: Sequence[str],
    *,
    whole: bool = False,
    limits: bool = True,
    variants: Sequence[str] = (),
) -> tuple[Entry, ...]:
    """From `--model` and `--codec` values, each `SPEC` or `NAME=SPEC`. Each model is followed by its `variants`."""
    asked = [_entry(text, True) for text in models if text != "none"] + [_entry(text, False) for text in codecs]
    if variants and not any(entry.is_model for entry in asked):
        raise EvaluationError("--variant applies to LILAC's models; give a --model")
    varied = [
        replace(entry, name=f"{entry.name} {variant}" if variant else entry.name, variant=variant)
        for entry in asked
        for variant in ["", *map(check_variant, variants if entry.is_model else ())]
    ]
    entries = tuple(dict.fromkeys(replace(entry, whole=whole, limits=limits) for entry in varied))
    names = [ORIGINAL, *(entry.name for entry in entries)]
    if clash := next((entry for entry in entries if names.count(entry.name) > 1), None):
        raise EvaluationError(f"two rows would be called {clash.name}; name one yourself, as in NAME={clash.spec}")
    if not entries:
        raise EvaluationError("there is no codec to evaluate; give --model or --codec")
    return entries


def _entry(text: str, is_model: bool) -> Entry:
    named = None if Path(text).exists() else re.fullmatch(r"([^=/\\]+)=(.+)", text)
    spec = named[2] if named else text
    is_model = is_model or spec in _NAMED_MODELS
    if named:
        return Entry(named[1], spec, is_model)
    if is_model:
        path = Path(spec).absolute()
        return Entry(path.stem if path.is_file() else path.name, spec, True)
    return Entry(spec.rpartition(":")[2] if ":" in spec else spec.lower(), spec, False)


def _plug_in(spec: str) -> str | None:
    """Installing a package never changes what a built-in name means."""
    return None if spec.lower().partition("-")[0] in ("codec2", *_FAMILIES) else registered().get(spec.lower())


def _baseline(spec: str, device: str, weights: Mapping[str, str]) -> Any:
    family, _, setting = spec.lower().partition("-")
    if family == "codec2" and (setting or "700c") in CODEC2_FIELDS:
        return Codec2(setting or "700c")
    if family not in _FAMILIES or not re.fullmatch(r"(\d+(\.\d+)?)?", setting):
        raise EvaluationError(f"no such codec; use {', '.join([_CHOICES, *registered()])}, or yours as module:object")
    number = float(setting) if setting else None
    if family == "opus":
        if number is not None and not 6 <= number <= 256:
            raise EvaluationError("no such rate; give 6 to 256 kb/s")
        return Opus(number or 6)
    if family == "lowpass":
        if not 1 <= (number or 0) <= 20:
            raise EvaluationError("give its edge, from 1 to 20 kHz, as in lowpass-3.5")
        return LowPass(float(setting))
    source = weights.get(family, NETWORKS[family].source)
    with loading_weights(source, weights_remedy(family)):
        return NETWORKS[family](source, number, device)

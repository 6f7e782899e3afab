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
# A model by name, as in `compact`, `compact-1500` or `compact-1500-effort-1`.
_NAMED_MODEL = re.compile(r"(?P<model>compact|published)(?:-(?P<bitrate>\d+)(?:-(?P<variant>.+))?)?")
_CHOICES = f"compact-BITRATE, codec2-700c, codec2-1200, opus[-KBPS], lowpass-KHZ, {', '.join(NETWORKS)}"


@dataclass(frozen=True)
class Entry:
    """A codec that was asked for: its name in the results, and how any process can load it."""

    name: str
    spec: str
    is_model: bool  # one of LILAC's
    whole: bool = False
    limits: bool = True
    variant: str = ""  # of a model
    bitrate: int | None = None  # of a model; None is its lowest

    def load(self, device: str, weights: Mapping[str, str]) -> Baseline:
        try:
            if self.is_model:
                codec = load_lilac(self.spec, self.variant, self.bitrate, device, self.whole, self.limits)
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
    bitrates: Sequence[int] = (),
) -> tuple[Entry, ...]:
    """From `--model` and `--codec` values, each `SPEC` or `NAME=SPEC`.

    Each model that names no bitrate runs at each of `bitrates`, and is followed by its `variants`.
    """
    asked = [_entry(text, True) for text in models if text != "none"] + [_entry(text, False) for text in codecs]
    if (variants or bitrates) and not any(entry.is_model for entry in asked):
        raise EvaluationError(f"--{'variant' if variants else 'bitrate'} applies to LILAC's models; give a --model")
    rated = [each for entry in asked for each in _at_bitrates(entry, bitrates)]
    varied = [each for entry in rated for each in _with_variants(entry, variants)]
    entries = tuple(dict.fromkeys(replace(entry, whole=whole, limits=limits) for entry in varied))
    names = [ORIGINAL, *(entry.name for entry in entries)]
    if clash := next((entry for entry in entries if names.count(entry.name) > 1), None):
        raise EvaluationError(f"two rows would be called {clash.name}; name one yourself, as in NAME={clash.spec}")
    if not entries:
        raise EvaluationError("there is no codec to evaluate; give --model or --codec")
    return entries


def _at_bitrates(entry: Entry, bitrates: Sequence[int]) -> list[Entry]:
    if not entry.is_model or entry.bitrate is not None or not bitrates:
        return [entry]
    several = len(set(bitrates)) > 1
    return [replace(entry, name=f"{entry.name}-{rate}" if several else entry.name, bitrate=rate) for rate in bitrates]


def _with_variants(entry: Entry, variants: Sequence[str]) -> list[Entry]:
    if not entry.is_model or entry.variant:
        return [entry]
    return [entry, *(replace(entry, name=f"{entry.name} {each}", variant=check_variant(each)) for each in variants)]


def _entry(text: str, is_model: bool) -> Entry:
    named = None if Path(text).exists() else re.fullmatch(r"([^=/\\]+)=(.+)", text)
    spec = named[2] if named else text
    # As a --model, `compact-1500` may well be the folder of a run.
    if (found := _NAMED_MODEL.fullmatch(spec)) and not (is_model and found["bitrate"] and Path(spec).exists()):
        variant = check_variant(found["variant"]) if found["variant"] else ""
        bitrate = int(found["bitrate"]) if found["bitrate"] else None
        return Entry(named[1] if named else spec, found["model"], True, variant=variant, bitrate=bitrate)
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

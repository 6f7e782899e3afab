"""The import paths of earlier releases. Nothing is imported until a program asks for an old path."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_loader
from types import ModuleType
from typing import Any

# A module's old path: its path today. Both give the very same module.
MOVED = {
    "cli.console": "console",
    "evaluation.judges": "evaluation.scorers",
    "evaluation.judges.base": "evaluation.scorers.base",
    "evaluation.judges.naturalness": "evaluation.scorers.naturalness",
    "evaluation.judges.signal": "evaluation.scorers.signal",
    "evaluation.judges.speaker": "evaluation.scorers.speaker",
    "evaluation.judges.words": "evaluation.scorers.words",
    "files.audio": "audio.recording",
    "files.block_encoder": "coding.block_encoder",
    "files.blocks": "audio.blocks",
    "files.channels": "audio.channels",
    "files.check": "coding.check",
    "files.container": "bitstream.container",
    "files.decoding": "coding.decoding",
    "files.encoding": "coding.encoding",
    "files.header": "bitstream.header",
    "files.lists": "files.manifest",
    "files.note": "audio.note",
    "files.readers": "audio.readers",
    "files.readers.base": "audio.readers.base",
    "files.readers.choice": "audio.readers.choice",
    "files.readers.ffmpeg": "audio.readers.ffmpeg",
    "files.readers.sndfile": "audio.readers.sndfile",
    "files.readers.wav": "audio.readers.wav",
    "files.tokens": "bitstream.tokens",
    "files.writers": "audio.writers",
    "models.memory": "models.state",
    "training.compact.critic": "training.compact.discriminators",
    "training.spectra": "evaluation.spectra",
}
# A module's path today: the names that it has lost, each with its place today.
RENAMED = {
    "models.loading": {
        name: f"models.sources.{name}"
        for name in ("NAMES", "BUNDLED_WEIGHTS", "MODEL_FILE", "PUBLISHED_REPOSITORY", "PUBLISHED_FILE", "KNOWN_FILES")
    },
    "models.state": {"Memory": "models.state.StreamState"},
    "audio.recording": {"AudioWarning": "errors.AudioWarning"},
    "evaluation.codecs.base": {"Contender": "evaluation.codecs.base.Baseline"},
    "evaluation.cycles": {"Journey": "evaluation.cycles.Result", "travel": "evaluation.cycles.reencode"},
    "evaluation.scorers": {"JUDGES": "evaluation.scorers.SCORERS"},
    "evaluation.scorers.base": {
        "Judge": "evaluation.scorers.base.Scorer",
        "JudgeOptions": "evaluation.scorers.base.ScorerOptions",
    },
    "training.compact.discriminators": {"Critic": "training.compact.discriminators.Discriminators"},
}

_PREFIX = "lilac_codec."


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        inner = name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None
        if inner in MOVED:
            return spec_from_loader(name, _MovedLoader(name, __file__))
        if inner in RENAMED and (spec := PathFinder.find_spec(name, path)) and type(spec.loader) is SourceFileLoader:
            spec.loader = _RenamedLoader(name, spec.loader.path)
            return spec
        return None


class _MovedLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(_PREFIX + MOVED[self.name.removeprefix(_PREFIX)])


class _RenamedLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        places = RENAMED[self.name.removeprefix(_PREFIX)]

        def find(name: str) -> Any:
            if name not in places:
                raise AttributeError(f"module {self.name!r} has no attribute {name!r}")
            home, _, new_name = places[name].rpartition(".")
            return getattr(import_module(_PREFIX + home), new_name)

        vars(module)["__getattr__"] = find
        super().exec_module(module)


def install() -> None:
    sys.meta_path.insert(0, _Finder())

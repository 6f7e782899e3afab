"""A folder of exported graphs, and the one rule by which they carry state. `docs/onnx.md` gives the format."""

from __future__ import annotations

import ctypes
import json
import os
import shutil
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from lilac_codec.errors import ModelError

DESCRIPTION, VERSION = "graphs.json", 1
HIGHER = "_extra"  # ends the names of the graphs for the rates above the lowest
_REMEDY = "export the model again with `lilac export`"

Tensors = Mapping[str, np.ndarray]

_open_sessions: weakref.WeakSet[Any] = weakref.WeakSet()


def _keep_sessions() -> None:
    """Closing a session waits for its threads, which a forked child lacks. So there it must never be closed."""
    for session in _open_sessions:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(session))


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_keep_sessions)


class Graphs:
    """Reads the description at once, and each graph when it is first run. Threads may share it."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(os.path.abspath(folder))  # noqa: PTH100 - a link's target may lie apart from the other files
        self._sessions: dict[tuple[str, int, int], Any] = {}
        self._checked: set[str] = set()
        with self.reading():
            self.description = description = json.loads((self.folder / DESCRIPTION).read_bytes())
            if description["version"] > VERSION:
                raise ModelError(f"{folder}: graphs of the newer version {description['version']}; upgrade lilac-codec")
            slots = {slot for graph in description["graphs"].values() for slot in graph["reads"]}
            starts = description["state"]
            self.initial = {slot: np.zeros(starts[slot]["shape"], starts[slot]["type"]) for slot in slots}

    def __reduce__(self) -> tuple[Any, ...]:
        return Graphs, (self.folder,)  # sessions cannot be copied

    def run(self, name: str, state: Tensors, threads: int, **inputs: Any) -> tuple[list[np.ndarray], Tensors]:
        """The outputs of a graph, and the state after it."""
        session = self.session(name, threads)
        graph = self.description["graphs"][name]
        feeds = {key: np.asarray(inputs[key], each["type"], order="C") for key, each in graph["inputs"].items()}
        feeds.update({f"state.{slot}": state[slot] for slot in graph["reads"]})
        results, count = session.run(None, feeds), len(graph["outputs"])
        return results[:count], {**state, **dict(zip(graph["writes"], results[count:], strict=True))}

    def session(self, name: str, threads: int) -> Any:
        key = name, threads, os.getpid()  # a forked process lacks the threads of its parent's sessions
        return self._sessions.get(key) or self._sessions.setdefault(key, self._open(name, threads))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever a faulty folder raises becomes a `ModelError`."""
        try:
            yield
        except OSError as error:
            raise ModelError(f"{error.filename}: cannot be read ({error.strerror}); {_REMEDY}") from error
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError, MemoryError) as error:
            raise ModelError(f"{self.folder / DESCRIPTION}: is damaged; {_REMEDY}") from error

    def _open(self, name: str, threads: int) -> Any:
        import onnxruntime

        with self.reading():
            file = self.description["graphs"][name]["file"]
            files = [file, *self.description["data"]]
            for each in files:
                self._check(each)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3
        # Each session has threads of its own, which must not spin while the next one works.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        if name.startswith("improve"):  # optimised, it opens three times as slowly and runs no faster
            options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            with self._together(files) as folder:
                session = onnxruntime.InferenceSession(folder / file, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors have no narrower base
            cause = str(error).partition("\n")[0][:200]
            raise ModelError(f"{self.folder / file}: ONNX Runtime cannot open it ({cause}); upgrade that") from error
        _open_sessions.add(session)
        return session

    @contextmanager
    def _together(self, files: list[str]) -> Iterator[Path]:
        """A folder with these files. ONNX Runtime refuses data that a link leads to elsewhere, as in a hub's cache."""
        if not any((self.folder / file).is_symlink() for file in files):
            yield self.folder
            return
        with TemporaryDirectory(ignore_cleanup_errors=True) as copies:
            for file in files:
                shutil.copy(self.folder / file, copies)
            yield Path(copies)

    def _check(self, file: str) -> None:
        """Graphs find their weights by offset, so with any other file they would give wrong tokens and no error."""
        if file not in self._checked:
            if zlib.crc32((self.folder / file).read_bytes()) != self.description["crc32"][file]:
                raise ModelError(f"{self.folder / file}: is damaged, or not the file that was exported; {_REMEDY}")
            self._checked.add(file)

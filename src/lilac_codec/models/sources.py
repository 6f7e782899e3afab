"""Finding a model by name, file, trained folder or hub repository. Nothing here imports torch."""

from __future__ import annotations

import os
from difflib import get_close_matches
from pathlib import Path

from lilac_codec.errors import ModelError
from lilac_codec.models import hub
from lilac_codec.models.registry import KINDS, PUBLISHED_REPOSITORY, WEIGHTS

MODEL_FILE = "model.safetensors"
PUBLISHED_FILE = "lilac_swa10.pt"
# What a folder or a repository is searched for, in this order.
KNOWN_FILES = (MODEL_FILE, PUBLISHED_FILE)


def model_name(model: object) -> str:
    """What messages call the model that `load_model` is given."""
    if not isinstance(model, str | os.PathLike):
        model = getattr(model, "name", None)
    return os.fsdecode(model) if isinstance(model, str | os.PathLike) else "the model's file object"


def find_model(name_or_path: str | os.PathLike[str]) -> Path:
    """The file that holds the model, downloaded if need be."""
    place = locate_model(name_or_path)
    return place if isinstance(place, Path) else _download(place)


def locate_model(name_or_path: str | os.PathLike[str]) -> Path | hub.Address:
    """Only a string can be a name or a repository."""
    if not isinstance(name_or_path, (str, os.PathLike)) or name_or_path == "":
        raise ModelError(f"{name_or_path!r:.60} is no model; give 'compact', 'published' or a path")
    if isinstance(name_or_path, str) and name_or_path in KINDS:
        home = KINDS[name_or_path].home
        return home / WEIGHTS if isinstance(home, Path) else home

    # Unlike Path's, these functions answer for any text: an unknown ~user, a name that is too long.
    path = Path(os.path.expanduser(name_or_path))  # noqa: PTH111
    if os.path.isdir(path):  # noqa: PTH112
        return _file_in(path)
    if os.path.exists(path):  # noqa: PTH110
        return path
    if isinstance(name_or_path, str) and (address := hub.parse_address(name_or_path)):
        return address

    close = get_close_matches(str(name_or_path).lower(), KINDS, n=1)
    choices = f"give 'compact', 'published', a model file, a trained folder or {hub.SCHEME}OWNER/NAME"
    raise ModelError(f"{name_or_path}: no such model, file or folder; {f'try {close[0]!r}' if close else choices}")


def _download(address: hub.Address) -> Path:
    return hub.download(address, (PUBLISHED_FILE,) if address.repository == PUBLISHED_REPOSITORY else KNOWN_FILES)


def _file_in(folder: Path) -> Path:
    for name in (*KNOWN_FILES, WEIGHTS):  # the last is what `lilac export` writes
        if os.path.isfile(folder / name):  # noqa: PTH113
            return folder / name
    raise ModelError(f"{folder}: this folder holds no {MODEL_FILE}; give the --out folder of `lilac train`, or a file")

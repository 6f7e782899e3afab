"""Which distribution this is. `lilac-codec-lite` is the same source, less the PyTorch runtime and the extras."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path

from lilac_codec.errors import LilacError, ModelError


def is_lite() -> bool:
    """Told by what was installed, so that torch lying beside it changes nothing."""
    return find_spec("lilac_codec.runtime.pytorch") is None


def distribution_name() -> str:
    return "lilac-codec-lite" if is_lite() else "lilac-codec"


def has_torch() -> bool:
    return not is_lite() and find_spec("torch") is not None


def install_remedy(extra: str = "") -> str:
    """How to get the full package, perhaps with an extra."""
    install = f'run pip install ".[{extra}]"' if extra else "run pip install ."
    return f"{'pip uninstall lilac-codec-lite, and ' * is_lite()}in a clone of lilac-codec {install}"


def require_torch(what: str, extra: str = "") -> None:
    if not has_torch():
        raise ModelError(f"{what} needs the full lilac-codec, with torch; {install_remedy(extra)}")


def require_extra(what: str, extra: str, *modules: str) -> None:
    """For work that needs torch, and `modules` from an extra."""
    require_torch(what, extra)
    if missing := next((module for module in modules if find_spec(module) is None), None):
        raise LilacError(f"{what} needs {missing}; {install_remedy(extra)}")


def refuse_both() -> None:
    """They own the same files, so the second overwrites a part of the first, and removing either breaks the other."""
    site = Path(__file__).parents[1]
    names = {record.name.partition("-")[0] for record in site.glob("lilac_codec*.dist-info")}
    if {"lilac_codec", "lilac_codec_lite"} <= names:
        raise LilacError(
            f"{site}: holds both lilac-codec and lilac-codec-lite, which share their files; "
            "run pip uninstall lilac-codec lilac-codec-lite, and install just one (the first does all that lite does)"
        )

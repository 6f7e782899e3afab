"""What a distribution takes on disk with its dependencies, from the copies in this environment."""

import sys
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "src" / "lilac_codec"


def installed_megabytes(project: Path) -> float:
    """`project` is the folder of a `pyproject.toml`."""
    settings = tomllib.loads((project / "pyproject.toml").read_text("utf-8"))
    hook = settings["tool"]["hatch"]["build"].get("hooks", {}).get("custom", {})
    left_out = [PACKAGE / name for name in hook.get("leave-out", ())]
    files = {path for path in PACKAGE.rglob("*") if not any(map(path.is_relative_to, left_out))}
    for name in _needed(settings["project"]["dependencies"]):
        files.update(Path(file.locate()) for file in metadata.files(name) or ())
    return sum(path.stat().st_size for path in files if path.is_file()) / 1e6


def _needed(requirements: Iterable[str]) -> set[str]:
    seen, waiting = set(), [(text, "") for text in requirements]
    while waiting:
        text, extra = waiting.pop()
        requirement = Requirement(text)
        if requirement.marker and not requirement.marker.evaluate({"extra": extra}):
            continue
        name = canonicalize_name(requirement.name)
        new = {(name, wanted) for wanted in ("", *requirement.extras)} - seen
        seen |= new
        waiting += [(further, wanted) for _, wanted in new for further in metadata.requires(name) or ()]
    return {name for name, _ in seen}

"""Takes the source and the licence from the folder above, which a build cannot otherwise reach."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = Path("src/lilac_codec")
LEGAL = ("LICENSE", "NOTICE")


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        here = Path(self.root)
        root = here if (here / PACKAGE).is_dir() else here.parent  # a source distribution holds its own copy
        package, wheel = root / PACKAGE, self.target_name == "wheel"
        if not package.is_dir():
            raise FileNotFoundError(f"{package} is missing; build lite/ inside a clone of lilac-codec")
        left_out = {package / name for name in self.config["leave-out"]}
        for path in sorted(package.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts and left_out.isdisjoint([path, *path.parents]):
                build_data["force_include"][str(path)] = path.relative_to(package.parent if wheel else root).as_posix()
        build_data["extra_metadata" if wheel else "force_include"].update({str(root / name): name for name in LEGAL})

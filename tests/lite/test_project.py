"""The two distributions, side by side."""

import shutil
import subprocess
import sys
from pathlib import Path

import lilac_codec

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

ROOT = Path(__file__).resolve().parents[2]


def test_lite_follows_the_full_project():
    full, lite = (tomllib.loads((ROOT / at / "pyproject.toml").read_text("utf-8"))["project"] for at in (".", "lite"))
    for key in ("version", "license", "requires-python", "scripts"):
        assert lite[key] == full[key]
    assert lite["dependencies"] == [each for each in full["dependencies"] if not each.startswith(("torch", "hugging"))]
    for extra, wanted in lite["optional-dependencies"].items():
        assert [each.replace("-lite", "") for each in wanted] == full["optional-dependencies"][extra]


def test_both_in_one_place_are_refused_with_the_remedy(tmp_path):
    shutil.copytree(Path(lilac_codec.__file__).parent, tmp_path / "lilac_codec")

    def run(*arguments):
        return subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)

    (tmp_path / "lilac_codec-0.1.0.dist-info").mkdir()
    assert run("-m", "lilac_codec.cli", "--version").returncode == 0
    (tmp_path / "lilac_codec_lite-0.1.0.dist-info").mkdir()
    for done in (run("-m", "lilac_codec.cli", "--version"), run("-c", "import lilac_codec; lilac_codec.load()")):
        assert done.returncode == 1
        assert "pip uninstall lilac-codec lilac-codec-lite" in done.stderr

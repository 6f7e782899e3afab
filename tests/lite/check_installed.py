"""`lilac-codec-lite` as users get it, in new environments outside the checkout. `make lite-check` runs this."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import soundfile

from lilac_codec import decode_file, read_audio, read_tokens, write_tokens
from lilac_codec.runtime.onnx import BUNDLED

ROOT = Path(__file__).resolve().parents[2]
MOST_BYTES = 350_000_000
# Nothing of the checkout may be found by accident, and users' Pythons keep their bytecode beside the source.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))}


def run(*arguments, status=0, **options):
    done = subprocess.run(list(map(str, arguments)), env=ENVIRONMENT, capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    return done


@dataclass
class Installed:
    python: Path
    site: Path

    def lilac(self, line, status=0):
        return run(self.python.with_name("lilac"), *line.split(), status=status)

    def pip(self, *arguments):
        run(sys.executable, "-m", "pip", "--python", self.python, *arguments)


def wheel(folder):
    """By way of the source distribution."""
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT / "lite")
    return next(folder.glob("*.whl"))


def git_url(folder):
    """Of a repository of its own, so that what is not committed yet is checked too."""
    files = run("git", "-c", "safe.directory=*", "ls-files", "-co", "--exclude-standard", cwd=ROOT).stdout.splitlines()
    for name in files:
        if (ROOT / name).is_file() and not name.startswith("tests/"):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit --no-gpg-sign -m test"):
        run("git", *command.split(), cwd=folder)
    return f"git+{folder.as_uri()}#subdirectory=lite"


@pytest.fixture(scope="module", params=[("3.10", wheel), ("3.13", git_url)], ids=["3.10-wheel", "3.13-git"])
def lite(request, tmp_path_factory):
    version, source = request.param
    home = tmp_path_factory.mktemp("environment")
    run(run(ROOT / ".ci/find-python", version).stdout.strip(), "-m", "venv", "--without-pip", home)
    installed = Installed(home / "bin/python", home / f"lib/python{version}/site-packages")
    installed.pip("install", source(tmp_path_factory.mktemp("source")))
    # Another program's torch may lie beside it, and must be left alone. Any import of this one ends the process.
    (installed.site / "torch.py").write_text("import os; os.write(2, b'torch was imported'); os._exit(9)")
    yield installed
    shutil.rmtree(home)


@pytest.fixture(autouse=True)
def tokens(tmp_path, monkeypatch, sample_path, codec):
    """PyTorch's, of `speech.wav` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("speech.wav", *soundfile.read(sample_path, 64000))
    return codec.encode(*read_audio("speech.wav")).numpy()


def test_it_is_small(lite):
    assert sum(path.stat().st_size for path in lite.site.rglob("*") if path.is_file()) < MOST_BYTES


def test_each_package_gets_every_token_back_from_the_others_audio(lite, codec, tokens):
    write_tokens(codec, tokens, "full.lilac")
    decode_file(codec, "full.lilac", "full.wav")
    lite.lilac("encode . coded --format npy")
    assert np.array_equal(np.load("coded/full.npy"), tokens)
    assert (np.load("coded/speech.npy") != tokens).sum() <= 1  # a recording's value may lie on an edge
    lite.lilac("decode full.lilac lite.flac")
    assert np.array_equal(codec.encode(*read_audio("lite.flac")), tokens)


def test_the_other_commands_work(lite, codec, tokens, ffmpeg):
    assert "OK, every file" in lite.lilac("verify speech.wav --cycles 1").stdout
    assert codec.analysis_id.hex() in lite.lilac("info compact").stdout
    ffmpeg("-i", "speech.wav", "speech.m4a")
    lite.lilac("encode speech.m4a a.lilac")
    lite.lilac("edit a.lilac b.lilac --cut 1- --pause 0.5:0.2 --gain -3 --pitch 100")
    lite.lilac("join a.lilac b.lilac --out c.lilac")
    assert re.search(rf"frames: +{read_tokens('a.lilac').shape[1] + 11}\n", lite.lilac("info c.lilac").stdout)


def test_the_manuals_example_works(lite):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/lite.md").read_text("utf-8"), re.DOTALL)
    run(lite.python, "-c", example)


def test_an_exported_folder_is_a_model(lite):
    shutil.copytree(BUNDLED, "exported")  # which `lilac export` wrote
    lite.lilac("encode speech.wav a.lilac --model exported")
    Path("exported/encode.onnx").unlink()
    assert "encode.onnx" in lite.lilac("encode speech.wav b.lilac --model exported", status=1).stderr


@pytest.mark.parametrize(
    ("line", "install"),
    [
        ("train compact --data . --out run", '".[train]"'),
        ("eval . --out report", '".[eval]"'),
        ("listen build . --out test", '".[listen]"'),
        ("export compact --out graphs", '".[export]"'),
        ("encode speech.wav --model published", "."),
        ("encode speech.wav --effort 1", "."),
    ],
)
def test_what_needs_torch_says_what_to_install(lite, line, install):
    (message,) = lite.lilac(line, status=1).stderr.splitlines()
    assert message.endswith(f"pip uninstall lilac-codec-lite, and in a clone of lilac-codec run pip install {install}")
    assert [path.name for path in Path().iterdir()] == ["speech.wav"]

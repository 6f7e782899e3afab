"""Build the wheel, install it away from the checkout, and run `lilac verify` from it with no network."""

import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NEEDED = (
    "py.typed",
    "sample.flac",
    "bitstream/tables/base.json",
    "bitstream/tables/extra.json",
    "models/compact/weights.safetensors",
    "models/compact/graphs.json",
    "training/recipes/compact.toml",
    "listening/page/index.html",
)
MOST_WEIGHTS = 25_000_000
MOST_BYTES = MOST_WEIGHTS + 6_000_000

# Dependencies come from this environment. The package itself must come from the wheel, and open no connection.
OFFLINE_VERIFY = """
import sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise SystemExit(f"the network was used: {event}")

sys.addaudithook(refuse)
sys.path.insert(0, sys.argv[1])
import lilac_codec.cli

assert lilac_codec.__file__.startswith(sys.argv[1]), lilac_codec.__file__
sys.exit(lilac_codec.cli.main(["verify", "--cycles", "10"]))
"""


def python(*arguments: object, cwd: str) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, check=True)


with tempfile.TemporaryDirectory() as folder:
    pip = ("-m", "pip", "--quiet", "--disable-pip-version-check")
    python(*pip, "wheel", "--no-deps", ROOT, cwd=folder)
    (wheel,) = Path(folder).glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        sizes = {entry.filename.removeprefix("lilac_codec/"): entry.file_size for entry in archive.infolist()}
    if missing := [name for name in NEEDED if name not in sizes]:
        sys.exit(f"the wheel lacks {missing}")
    if max(sizes.values()) > MOST_WEIGHTS:
        sys.exit(f"the bundled weights take {max(sizes.values()):,} bytes, over {MOST_WEIGHTS:,}")
    if sum(sizes.values()) > MOST_BYTES:
        sys.exit(f"the wheel unpacks to {sum(sizes.values()):,} bytes, over {MOST_BYTES:,}")
    site = Path(folder, "site")
    python(*pip, "install", "--no-deps", "--target", site, wheel, cwd=folder)
    python("-c", OFFLINE_VERIFY, site, cwd=folder)

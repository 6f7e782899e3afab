import io
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

# Test workers already fill the cores; child processes inherit this too.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # a test may import ONNX Runtime before the package
# A run in the background inherits an ignored Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
# `make fuzz` runs the tests that have "fuzz" in their name, with new inputs each time.
settings.register_profile("fuzz", settings.get_profile("quick"), derandomize=False, max_examples=3000, print_blob=True)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of real speech and conformance vectors beside the checkout."""
    if not (SHARED / "speech").is_dir():
        if os.environ.get("CI") and not os.environ.get("LILAC_NO_SHARED"):
            pytest.fail(f"CI needs the reference data in {SHARED}, or LILAC_NO_SHARED=1 to do without")
        pytest.skip(f"needs the reference data in {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def codec():
    import lilac_codec

    return lilac_codec.load(runtime="torch")


@pytest.fixture(scope="session")
def sample_path():
    import lilac_codec

    return Path(lilac_codec.__file__).with_name("sample.flac")


@pytest.fixture(scope="session")
def speech(sample_path):
    """The bundled recording as float32 at 24 kHz. Read-only, since all tests share it."""
    import soundfile
    import soxr

    audio, rate = soundfile.read(sample_path, dtype="float32")
    audio = soxr.resample(audio, rate, 24000)
    audio.flags.writeable = False
    return audio


class Trickle(io.RawIOBase):
    """A pipe that delivers a few bytes at a time. `given` counts what its reader has asked for so far."""

    def __init__(self, data, step):
        self.data, self.step, self.given = data, step, 0

    def readable(self):
        return True

    def readinto(self, buffer):
        part = self.data[self.given : self.given + min(len(buffer), self.step)]
        buffer[: len(part)] = part
        self.given += len(part)
        return len(part)


@pytest.fixture
def pipe(monkeypatch):
    """Put bytes on standard input, and return the stream."""

    def feed(data, step=4096):
        stream = io.BufferedReader(Trickle(data, step))
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(stream))
        return stream

    return feed


@pytest.fixture(scope="session")
def ffmpeg():
    """Run ffmpeg and return its standard output."""
    if not shutil.which("ffmpeg"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the ffmpeg command")

    def run(*arguments):
        command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    return run


@pytest.fixture(scope="module")  # while it lasts, Playwright holds this thread's event loop
def browser():
    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--use-fake-device-for-media-stream"])
        yield browser
        browser.close()


@pytest.fixture
def swipe():
    def swipe(page, x, y, right, down, hold=0):
        """In Chromium, which scrolls for it as a phone does. The finger first rests for `hold` ms, and ends at rest."""
        session = page.context.new_cdp_session(page)

        def touch(kind, *shares):
            points = [{"x": x + share * right, "y": y + share * down} for share in shares]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        touch("touchStart", 0)
        page.wait_for_timeout(hold)
        for step in range(1, 9):
            touch("touchMove", step / 8)
        page.wait_for_timeout(150)
        touch("touchEnd")
        session.detach()

    return swipe

"""The demo page's speed in headless Chromium, and screenshots of it.

    python benchmarks/browser.py [FOLDER_FOR_SCREENSHOTS]

It needs `npm ci` in web/. Times run from the click to the pictures; the page's own figure is of encoding and decoding.
"""

import io
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile
from playwright.sync_api import Page, expect, sync_playwright

ROOT = Path(__file__).parents[1]
SCREENS = {"desktop": (1280, 900), "phone": (375, 740)}
expect.set_options(timeout=600_000)


@contextmanager
def served() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["node", str(ROOT / "web" / "build.js"), "--serve", "--out", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                yield next(word for word in server.stdout.readline().split() if word.startswith("http"))
            finally:
                server.terminate()


@contextmanager
def timed(page: Page, label: str) -> Iterator[None]:
    session = page.context.browser.new_browser_cdp_session()

    def clocks() -> np.ndarray:
        processes = session.send("SystemInfo.getProcessInfo")["processInfo"]
        return np.array([time.perf_counter(), sum(process["cpuTime"] for process in processes)])

    start = clocks()
    yield
    print("{}: {:.1f} s, and {:.1f} s of processor time".format(label, *(clocks() - start)))


def code(page: Page, name: str, audio: np.ndarray | None = None, rate: int = 0) -> None:
    """Without `audio`, the sample."""
    with timed(page, name):
        if audio is None:
            page.click("#sample")
        else:
            soundfile.write(file := io.BytesIO(), audio, rate, format="WAV")
            page.set_input_files("#file", {"name": name, "mimeType": "audio/wav", "buffer": file.getvalue()})
        page.wait_for_function("(name) => document.querySelector('#name').textContent === name", arg=name, polling=50)
    print(f"  the page says: {page.inner_text('#speed')}, {page.inner_text('#kept')} of the tokens kept")


def measure(page: Page, address: str) -> None:
    page.set_default_timeout(600_000)
    with timed(page, "loading"):
        page.goto(address)
        expect(page.locator("#readiness")).to_have_text("Codec ready")
    audio, rate = soundfile.read(ROOT / "src" / "lilac_codec" / "sample.flac")
    code(page, "sample.flac")
    code(page, "a minute of it", np.resize(audio, 60 * rate), rate)
    code(page, "50 dB down", audio * 10 ** (-50 / 20), rate)
    code(page, "sample.flac")
    with timed(page, "100 cycles of the sample"):
        page.click("#cycle")
        expect(page.get_by_role("status")).to_contain_text("100 trips")
    print(f"  the page says: {page.inner_text('#verdict')}")


def photograph(page: Page, folder: Path) -> None:
    page.click("#timeline")
    for screen, (width, height) in SCREENS.items():
        page.set_viewport_size({"width": width, "height": height})
        for theme in ("light", "dark"):
            page.emulate_media(color_scheme=theme, reduced_motion="reduce")
            page.screenshot(path=folder / f"{screen}-{theme}.png", full_page=True)


if __name__ == "__main__":
    with served() as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        print(f"Chromium {browser.version}")
        measure(page := browser.new_page(), address)
        if len(sys.argv) > 1:
            photograph(page, Path(sys.argv[1]))
        browser.close()

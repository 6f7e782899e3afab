"""The demo page's speed in headless Chromium, by its own clock, and screenshots of it.

    python benchmarks/browser.py [FOLDER_FOR_SCREENSHOTS]

It needs `npm ci` in web/, and an idle machine.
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
def timed(label: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    print(f"{label}: {time.perf_counter() - start:.1f} s")


def print_speed(page: Page, name: str) -> None:
    expect(page.locator("#name")).to_have_text(name)
    print(f"{name}: {page.inner_text('#speed')}, {page.inner_text('#speed-detail')}")


def measure(page: Page, address: str) -> None:
    with timed("loading"):
        page.goto(address)
        expect(page.locator("#readiness")).to_have_text("Codec ready")
    page.click("#sample")
    print_speed(page, "sample.flac")
    audio, rate = soundfile.read(ROOT / "src" / "lilac_codec" / "sample.flac")
    soundfile.write(minute := io.BytesIO(), np.resize(audio, 60 * rate), rate, format="WAV")
    page.set_input_files("#file", {"name": "minute.wav", "mimeType": "audio/wav", "buffer": minute.getvalue()})
    print_speed(page, "minute.wav")
    page.click("#sample")
    print_speed(page, "sample.flac")
    with timed("100 cycles of the sample"):
        page.click("#cycle")
        expect(page.get_by_role("status")).to_contain_text("100 trips")
    print(page.inner_text("#verdict"))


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

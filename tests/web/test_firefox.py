"""Both pages in Debian's Firefox, which Playwright cannot drive."""

import csv
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest

from lilac_codec.cli import main

pytestmark = pytest.mark.slow
marionette = pytest.importorskip("marionette_driver")  # installed on Linux alone
Keys, Marionette, Wait = marionette.keys.Keys, marionette.marionette.Marionette, marionette.Wait


class Firefox:
    """Finds elements by CSS selectors, and waits for them."""

    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def until(self, condition):
        return Wait(self.driver, 180, 0.2).until(lambda _: condition())

    def find(self, selector):
        element = self.driver.find_element("css selector", selector)
        self.until(lambda: element.is_displayed() and element.is_enabled())
        return element

    def expect(self, selector, text):
        self.until(lambda: text in self.driver.find_element("css selector", selector).get_property("textContent"))


@pytest.fixture(scope="module")
def firefox(tmp_path_factory):
    if not (shutil.which("firefox-esr") and shutil.which("pulseaudio")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs firefox-esr and pulseaudio")
    folder = tmp_path_factory.mktemp("firefox")
    preferences = {"browser.download.folderList": 2, "browser.download.dir": str(folder)}
    preferences |= {"media.navigator.streams.fake": True, "media.navigator.permission.disabled": True}
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # Without a sound card Firefox's audio clock never starts, so it gets a sound server that plays into nothing.
    with tempfile.TemporaryDirectory() as home:  # a socket's path must be short
        modules = ["-L", "module-null-sink", "-L", f"module-native-protocol-unix socket={home}/sound auth-anonymous=1"]
        command = ["pulseaudio", "-n", "--exit-idle-time=-1", "--use-pid-file=no", "--log-level=0", *modules]
        with (
            patch.dict(os.environ, HOME=home, XDG_RUNTIME_DIR=home, PULSE_SERVER=f"unix:{home}/sound"),
            subprocess.Popen(command) as sound,
        ):
            try:
                Wait(Path(home, "sound"), 60).until(Path.exists)
                options = {"headless": True, "prefs": preferences, "workspace": home, "gecko_log": str(folder)}
                driver = Marionette(bin=shutil.which("firefox-esr"), port=port, **options)
                try:
                    driver.start_session()
                    driver.timeout.implicit = 60
                    yield Firefox(driver, folder)
                finally:
                    driver.quit(clean=True, in_app=False)
                    driver.cleanup()
            finally:
                sound.terminate()


def test_a_trial_of_a_stored_listening_test(firefox, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "release/stored/88ea05e/listening", tmp_path / "test")
    command = [sys.executable, "-m", "lilac_codec.cli", "listen", "serve", folder, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            firefox.driver.navigate(server.stdout.readline().strip())
            firefox.find("#name").send_keys("Ann", Keys.ENTER)
            firefox.find("#reference").click()
            for number in range(1, 5):
                firefox.find("[aria-pressed=true][style='--played: 1;']")
                firefox.find(f"[aria-label='Play version {number}']").click()
                (slider := firefox.find(f"[aria-label='Rating of version {number}']")).click()
                slider.send_keys(*[Keys.ARROW_RIGHT] * number)
            firefox.find("#next[aria-disabled=false]").click()
            firefox.expect("#trial h1", "Trial 1 of 4")
        finally:
            server.kill()
    assert main(["listen", "analyse", str(folder)]) == 0
    rows = csv.DictReader((folder / "report" / "ratings.csv").read_text("utf-8").splitlines())
    assert [row["score"] for row in rows if row["name"] == "Ann"] == ["51", "52", "53", "54"]


def test_the_demo_plays_cuts_saves_and_records(firefox, site, tmp_path):
    firefox.driver.navigate(site)
    firefox.find("#sample").click()
    firefox.expect("#kept-detail", "1,340 of 1,340")
    firefox.find("#play-decoded").click()
    firefox.until(lambda: not firefox.find("#clock").text.startswith("0.00"))
    firefox.find("#from").send_keys("1")
    firefox.find("#to").send_keys("6", Keys.ENTER)
    firefox.expect("#status", "Cut 47 frames")
    firefox.find("#save-lilac").click()
    firefox.find("#save-wav").click()
    coded, decoded = (firefox.downloads / f"sample.cut.{suffix}" for suffix in ("lilac", "decoded.wav"))
    firefox.until(lambda: all(path.exists() and path.stat().st_size for path in (coded, decoded)))
    assert main(["encode", str(decoded), str(tmp_path / "again.lilac")]) == 0
    assert (tmp_path / "again.lilac").read_bytes() == coded.read_bytes()

    firefox.find("#record").click()
    firefox.until(lambda: firefox.find("#record").text > "Stop 0:00")
    firefox.find("#record").click()
    firefox.expect("#status", "recording is ready")

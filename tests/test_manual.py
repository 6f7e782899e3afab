"""`make results`, which writes the manual's figures."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_results_measures_the_named_stale_rows_and_shows_no_stale_figure(ffmpeg, speech, tmp_path):
    shutil.copytree(ROOT / "benchmarks", tmp_path / "benchmarks")
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("Before\n<!-- results: survival -->\nold\n<!-- /results -->\nAfter\n")
    (tmp_path / "speech/test").mkdir(parents=True)
    soundfile.write(tmp_path / "speech/test/a.wav", speech[24000:48000], 24000)

    def run(rates):
        options = ["--parts", "survival", "--rates", rates, "--speech", "speech"]
        command = [sys.executable, "-m", "benchmarks.results", *options]
        said = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stderr
        return re.findall(r"survival: measured (\S+)", said), (tmp_path / "README.md").read_text("utf-8").splitlines()

    measured, lines = run("750")
    assert measured == ["750"]
    assert (lines[0], lines[-1]) == ("Before", "After")
    assert lines[4] == "| A 16-bit WAV file | 100% | not measured | not measured | not measured |"
    figures = json.loads((tmp_path / "benchmarks/results/figures/survival.json").read_text("utf-8"))
    assert figures["750 b/s"]["figures"]["50 ms later"] < 0.5

    measured, lines = run("750,3000")
    assert measured == ["3,000"]
    assert lines[4] == "| A 16-bit WAV file | 100% | not measured | not measured | 100% |"

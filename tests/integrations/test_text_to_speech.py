"""The example, from a manifest to a file of speech, on a tiny model."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import soundfile

import lilac_codec

EXAMPLE = str(Path(__file__).parents[2] / "examples/text_to_speech.py")


@pytest.mark.slow
def test_an_overfitted_model_says_each_text_in_its_own_tokens(tiny_base, codec, speech, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    frames = {"one": 2, "three": 3, "too long": 13, "": 1}
    with Path("clips.jsonl").open("w") as manifest:
        for second, (text, count) in enumerate(frames.items(), 1):
            soundfile.write(f"{count}.wav", speech[24000 * second :][: 2560 * count], 24000)
            print(json.dumps({"path": f"{count}.wav", "text": text}), file=manifest)
    example = runpy.run_path(EXAMPLE)
    example["train"](Path("clips.jsonl"), Path("voice"), str(tiny_base), steps=150, batch=2, learning_rate=0.01)
    assert "2 of 4 rows" in capsys.readouterr().out

    subprocess.run([sys.executable, EXAMPLE, "speak", "voice", "one", "one.wav", "--temperature", "0"], check=True)
    example["speak"](Path("voice"), "three", Path("three.wav"), temperature=0)
    for text in "one", "three":
        said, recorded = (codec.encode(*lilac_codec.read_audio(f"{name}.wav")) for name in (text, frames[text]))
        assert said.equal(recorded)

    with pytest.raises(SystemExit, match="exists"):
        example["train"](Path("clips.jsonl"), Path("voice"))
    with pytest.raises(SystemExit, match="exists"):
        example["speak"](Path("voice"), "one", Path("one.wav"))

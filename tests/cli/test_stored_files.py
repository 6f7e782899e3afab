"""What users have stored keeps its meaning. `stored/` holds the bundled sample as a release coded it."""

from pathlib import Path

import numpy as np
import soundfile
from pystoi import stoi

STORED = Path(__file__).with_name("stored")


def test_the_sample_still_has_its_stored_tokens(lilac, sample_path):
    lilac("encode", sample_path, "now.npy")
    # On another machine, float error may carry a value across a rounding edge.
    assert (np.load("now.npy") != np.load(STORED / "sample.npy")).sum() <= 1


def test_the_stored_file_decodes_to_the_sample_and_encodes_to_itself(lilac, speech):
    lilac("decode", STORED / "sample.lilac", "decoded.wav")
    lilac("encode", "decoded.wav", "again.lilac")
    lilac("encode", "decoded.wav", "again.npy")
    assert Path("again.lilac").read_bytes() == (STORED / "sample.lilac").read_bytes()
    assert np.array_equal(np.load("again.npy"), np.load(STORED / "sample.npy"))
    assert stoi(speech, soundfile.read("decoded.wav")[0][: len(speech)], 24000) > 0.8

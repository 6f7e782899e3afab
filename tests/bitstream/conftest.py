import io
from pathlib import Path

import numpy as np
import pytest

from lilac_codec.bitstream.tokens import parse_token_file


@pytest.fixture(scope="session")
def spoken():
    """`[20, frames]` of the bundled sample's tokens, over and over."""
    sample = np.load(Path(__file__).parents[1] / "release/stored/sample.npy")
    return lambda frames: sample[:, np.arange(frames) % sample.shape[1]]


@pytest.fixture(scope="session")
def read():
    return lambda data, salvage=None, **options: parse_token_file(io.BytesIO(data), "a.lilac", salvage, **options)

import pytest

from lilac_codec.models.compact.decoder.space import CompactSpace
from lilac_codec.search import windows
from lilac_codec.search.efforts import RENDERS


@pytest.fixture(scope="session")
def clip(speech):
    """Speech that ends inside its 29th frame."""
    return speech[12_000:85_000]


@pytest.fixture(scope="session")
def plain(codec, clip):
    return codec.encode(clip)


@pytest.fixture(scope="session")
def searched(codec, clip):
    return codec.encode(clip, effort=1)


@pytest.fixture
def hasty(monkeypatch):
    """Effort 1 in a few steps, and windows of 10 frames."""
    monkeypatch.setitem(RENDERS, 1, 3)
    monkeypatch.setattr(CompactSpace, "window_seconds", 1.07)
    monkeypatch.setattr(windows, "_PIECE_FRAMES", 4)

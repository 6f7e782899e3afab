import numpy as np
import pytest
import torch

import lilac_codec
from lilac_codec.models.published import PublishedConfig, PublishedModel


@pytest.fixture(scope="session")
def narrow_path(shared):
    return shared / "published" / "narrow.pt"


@pytest.fixture(scope="session")
def narrow(narrow_path):
    return lilac_codec.load(narrow_path)


@pytest.fixture(scope="session")
def vectors(shared):
    with np.load(shared / "published" / "vectors.npz") as arrays:
        return {name: torch.from_numpy(array) for name, array in arrays.items()}


@pytest.fixture(scope="session")
def randomise():
    """Moves every parameter off its starting value, since a new network is all but linear."""

    def move(module, spread=0.05):
        with torch.no_grad():
            for parameter in module.parameters():
                parameter.add_(spread * torch.randn_like(parameter))
        return module

    return move


@pytest.fixture(scope="session")
def tiny(randomise):
    def build(seed=0, **settings):
        torch.manual_seed(seed)
        return randomise(PublishedModel(PublishedConfig(**{"hidden": 4, "depth": 1, "stem_hidden": 4, **settings})))

    return build


@pytest.fixture(scope="session")
def random_tokens():
    def draw(layout, frames, seed=0):
        generator = torch.Generator().manual_seed(seed)
        return torch.randint(layout.levels, (layout.coordinates, frames), generator=generator)

    return draw

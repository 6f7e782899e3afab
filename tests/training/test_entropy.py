from dataclasses import replace

import numpy as np
import pytest
import torch

from lilac_codec.bitstream.predictor import Stage
from lilac_codec.training.entropy import SHAPES, fit, rounded, tokens_of
from lilac_codec.training.shards import write_shard


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_the_integer_tables_predict_as_the_fitted_network_does(codec, speech, tmp_path, name):
    write_shard(tmp_path / "speech.bin", [("sample", "", speech)])
    shape = replace(SHAPES[name], steps=120, summary=8, context=16, hidden=16)
    tokens = np.tile(tokens_of(codec, [tmp_path / "speech.bin"], 0.001), max(shape.counts) // 20)
    network, chunk = fit(tokens, shape), tokens[:32]
    stage, bits = Stage(rounded(network)), 0
    for group, edges in stage.edges(stage.summarise(chunk)[None], slice(None), chunk):
        bits -= np.log2(np.take_along_axis(np.diff(edges), chunk[:, group, None], 2) / edges[..., -1:]).sum() / 32
    assert bits == pytest.approx(network(torch.from_numpy(chunk)[None].long()).sum().item(), rel=0.01)
    assert bits < 0.95 * 4 * (max(shape.counts) - shape.first)

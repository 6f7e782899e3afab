"""The codecs beside the compact model. Random weights stand in for those that must be downloaded: they run as fast."""

import json
from pathlib import Path

import torch

from lilac_codec.evaluation.codecs import Entry
from lilac_codec.evaluation.codecs.base import Baseline
from lilac_codec.models.published import PublishedConfig, PublishedModel
from lilac_codec.models.storage import save_model

# The 24 kHz release of each. Transformers' defaults are those of EnCodec and Mimi.
_DAC = {"sampling_rate": 24000, "downsampling_ratios": [2, 4, 5, 8], "n_codebooks": 32}
_SNAC = {
    "sampling_rate": 24000,
    "encoder_dim": 48,
    "encoder_rates": [2, 4, 8, 8],
    "decoder_dim": 1024,
    "decoder_rates": [8, 8, 4, 2],
    "attn_window_size": None,
    "vq_strides": [4, 2, 1],
}


def write_random_weights(folder: Path, names: list[str]) -> None:
    import transformers

    transformers.logging.disable_progress_bar()
    torch.manual_seed(0)
    if "published" in names:
        save_model(PublishedModel(PublishedConfig()), folder / "published.safetensors")
    for name in {"encodec", "mimi", "dac"}.intersection(names):
        config = transformers.AutoConfig.for_model(name, **(_DAC if name == "dac" else {}))
        transformers.AutoModel.from_config(config).save_pretrained(folder / name)
    if "snac" in names:
        import snac

        (folder / "snac").mkdir()
        (folder / "snac" / "config.json").write_text(json.dumps(_SNAC))
        torch.save(snac.SNAC(**_SNAC).state_dict(), folder / "snac" / "pytorch_model.bin")


def load(name: str, folder: Path, device: str) -> Baseline:
    spec = str(folder / "published.safetensors") if name == "published" else name
    return Entry(name, spec, is_model=name == "published").load(device, {name: str(folder / name)})

import copy
import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import lilac_codec
from lilac_codec import AudioError, Codec, LilacError, ModelError, OutputError, TokenError
from lilac_codec.models.published import PublishedConfig, PublishedModel

pytestmark = pytest.mark.slow  # importing the library's models takes seconds


@pytest.fixture(scope="module")
def hf():
    """The library's names and ours, imported only if a test here runs."""
    import transformers

    from lilac_codec.integrations import transformers as ours

    class SpeakerConfig(transformers.PretrainedConfig):
        model_type = "speaker"

    class Speaker(transformers.PreTrainedModel):
        """A larger model that holds the codec, and initialises its layers as most do."""

        config_class = SpeakerConfig

        def __init__(self, config, tokenizer=None):
            super().__init__(config)
            self.head = torch.nn.Linear(2, 2)
            self.tokenizer = tokenizer or transformers.AutoModel.from_config(ours.LilacConfig(**config.lilac))
            self.post_init()

        def _init_weights(self, module):
            if isinstance(module, torch.nn.Linear | torch.nn.Conv1d):
                module.weight.data.normal_()

    names = {name: getattr(ours, name) for name in ours.__all__}
    return SimpleNamespace(library=transformers, Speaker=Speaker, SpeakerConfig=SpeakerConfig, **names)


@pytest.fixture(scope="module")
def model(hf):
    return hf.LilacModel.from_pretrained("compact")


@pytest.fixture(scope="module")
def saved(hf, model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved") / "new"
    model.save_pretrained(folder)
    hf.LilacFeatureExtractor().save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def clips(speech):
    return [speech[24000 : 24000 + length].copy() for length in (9000, 2 * 2560, 2561, 1, 0)]


@pytest.fixture(scope="module")
def inputs(hf, clips):
    return hf.LilacFeatureExtractor()(clips, sampling_rate=24000, return_tensors="pt")


@pytest.fixture(scope="module")
def is_the_codec(codec, clips):
    audio = torch.tensor(clips[0])[None, None]
    tokens = codec.encode(audio)
    decoded = codec.decode(tokens)

    def check(model):
        output = model(audio)
        return output.audio_codes.equal(tokens) and output.audio_values.equal(decoded)

    return check


def test_a_padded_batch_gives_the_tokens_of_single_clips(model, codec, clips, inputs):
    mask = inputs.padding_mask
    codes = model.encode(inputs.input_values.masked_fill(mask[:, None] == 0, torch.nan), mask).audio_codes
    assert (codes.shape, codes.dtype) == ((5, 20, 4), torch.int64)
    frames = model.get_audio_codes_mask(mask)
    assert frames.sum(1).tolist() == model.get_encoded_length(mask.sum(1)).tolist() == [4, 2, 2, 1, 0]
    for row, own, clip in zip(codes, frames, clips, strict=True):
        assert row[:, own].equal(codec.encode(clip))
        assert (row[:, ~own].numpy() == codec.silence).all()
    assert model.encode(inputs.input_values.numpy(), mask[:, None].bool().numpy()).audio_codes.equal(codes)


def test_a_decoded_batch_is_that_of_single_clips_and_keeps_its_tokens(model, codec, inputs):
    codes = model.encode(**inputs).audio_codes
    frames = model.get_audio_codes_mask(inputs.padding_mask)
    decoded = model.decode(codes.masked_fill(~frames[:, None], -100), inputs.padding_mask, seed=1)
    assert decoded.audio_values.shape == (5, 1, 4 * 2560)
    for audio, mask, row, own in zip(decoded.audio_values[:, 0], decoded.padding_mask, codes, frames, strict=True):
        assert audio[mask].equal(codec.decode(row[:, own], seed=1))
        assert not audio[~mask].any()
    assert model.encode(*decoded.to_tuple()).audio_codes.equal(codes)
    with pytest.raises(AudioError, match="the padding_mask that `decode` returned"):
        model.encode(decoded.audio_values, inputs.padding_mask)


def test_padding_on_the_left_gives_the_same_clips(hf, model, codec, clips, inputs):
    left = hf.LilacFeatureExtractor(padding_side="left")(clips, sampling_rate=24000, return_tensors="pt")
    frames, output = model.get_audio_codes_mask(left.padding_mask, padding_side="left"), model(**left)
    assert frames.equal(model.get_audio_codes_mask(inputs.padding_mask).flip(1))
    assert frames.equal(model.get_audio_codes_mask(inputs.padding_mask, "left"))
    for codes, audio, mask, own, clip in zip(*output.to_tuple(), frames, clips, strict=True):
        assert codes[:, own].equal(codec.encode(clip))
        assert audio[0, mask].equal(codec.decode(codes[:, own]))
    assert model.encode(output.audio_values, output.padding_mask).audio_codes.equal(output.audio_codes)


def test_mimis_streaming_loop_gives_the_tokens_of_the_whole(model, speech):
    audio, caches, codes = torch.tensor(speech[24000:44000]).view(2, 1, -1), {}, []
    chunks = audio.split(2560, 2)
    for chunk in chunks:
        output = model.encode(chunk, use_streaming=chunk is not chunks[-1], **caches)
        caches = {name: getattr(output, name) for name in ("padding_cache", "encoder_cache", "encoder_past_key_values")}
        codes.append(output.audio_codes)
    assert codes[1].numel()
    assert torch.cat(codes, 2).equal(model.encode(audio, use_streaming=False).audio_codes)


def test_num_quantizers_chooses_the_bitrate(hf, model, codec, clips, inputs, saved, tmp_path):
    output = model(inputs.input_values[1:3], inputs.padding_mask[1:3], num_quantizers=28)
    assert output.audio_codes[0, :, :2].equal(codec.at(1050).encode(clips[1]))
    assert model.encode(output.audio_values, output.padding_mask, 28).audio_codes.equal(output.audio_codes)

    hf.LilacModel.from_codec(codec.at(1050)).save_pretrained(tmp_path)
    load = hf.library.AutoModel.from_pretrained
    for higher in load(tmp_path), load(saved, num_quantizers=28):
        assert (higher.config.num_quantizers, higher.codec.bitrate) == (28, 1050)
        assert higher.encode(**inputs).audio_codes[1:3].equal(output.audio_codes)
    next(higher.codec_network.higher.analysis.parameters()).detach().add_(1)
    with pytest.raises(ModelError, match=f"its config names {codec.at(1050).analysis_id.hex()}"):
        higher.encode(**inputs)


def test_an_old_configuration_builds_the_network_that_it_described(hf):
    config = hf.LilacConfig.from_dict({"kind": "compact", "settings": {"refiner_width": 0}, "analysis_id": "b0"})
    assert (config.num_quantizers, config.build().config.lookahead) == (20, 3)


def test_outputs_are_tuples_on_request_and_given_codes_are_not_encoded_again(model, inputs):
    audio = inputs.input_values[:1, :, :2560]
    (codes,) = model.encode(audio, num_quantizers=20, return_dict=False)
    assert model(audio * 0, audio_codes=codes, return_dict=False)[1].equal(model.decode(codes, return_dict=False)[0])


def test_the_extractor_gives_what_encodecs_does(hf, clips, inputs):
    theirs = hf.library.EncodecFeatureExtractor()(clips, sampling_rate=24000, return_tensors="pt")
    assert set(inputs) == set(theirs) == {"input_values", "padding_mask"}
    assert all(inputs[name].equal(theirs[name]) for name in theirs)


def test_the_extractor_takes_what_the_codec_takes(hf, clips):
    def extract(audio, rate=24000):
        return hf.LilacFeatureExtractor()(audio, sampling_rate=rate, return_tensors="np").input_values

    whole = (clips[2] * 32768).astype(np.int16)
    clip = whole / np.float32(32768)
    for form in whole, clip.tolist(), [clip.tolist()], [torch.tensor(clip)], clip[None, None], clip.astype(float):
        assert np.array_equal(extract(form), clip[None, None])
    for bad, message in [(np.stack([clip, clip]), "channels or clips"), ([], "empty"), ([clip * np.nan], "NaN")]:
        with pytest.raises(AudioError, match=message):
            extract(bad)
    with pytest.raises(AudioError, match="resample to 24000"):
        extract(clip, 16000)


def test_the_auto_classes_and_the_codec_open_a_saved_folder(hf, saved, codec, is_the_codec):
    library = hf.library
    assert {path.name for path in saved.iterdir()} == {"config.json", "model.safetensors", "preprocessor_config.json"}
    config = library.AutoConfig.from_pretrained(saved)
    assert config.analysis_id == codec.analysis_id.hex() == lilac_codec.load(saved).analysis_id.hex()
    assert (config.sampling_rate, config.frame_rate, config.hop_length) == (24000, 9.375, 2560)
    assert (config.num_quantizers, config.codebook_size) == (20, 16)
    for auto in library.AutoFeatureExtractor, library.AutoProcessor:
        assert type(auto.from_pretrained(saved)) is hf.LilacFeatureExtractor
    model, report = library.AutoModel.from_pretrained(saved, device_map={"": "cpu"}, output_loading_info=True)
    assert isinstance(model, library.PreTrainedModel)
    assert not model.training
    assert not any(report.values())
    assert is_the_codec(model)
    if hasattr(library, "AutoModelForAudioTokenization"):
        assert type(library.AutoModelForAudioTokenization.from_pretrained(saved)) is hf.LilacModel


def test_a_hub_repository_opens_from_the_cache(hf, saved, tmp_path, is_the_codec):
    repository, commit = tmp_path / "models--someone--speech", "1" * 40
    shutil.copytree(saved, repository / "snapshots" / commit / "codec")
    options = {"cache_dir": tmp_path, "revision": commit, "subfolder": "codec", "local_files_only": True}
    assert is_the_codec(hf.LilacModel.from_pretrained("someone/speech", **options))


def test_a_model_of_another_kind_and_layout_comes_back_whole(hf, clips, saved, tmp_path):
    config = PublishedConfig(hidden=2, depth=1, stem_blocks=0, frame_size=160, coordinates=6, levels=4)
    codec = Codec(PublishedModel(config).eval(), whole=True)
    hf.LilacModel.from_codec(codec).save_pretrained(tmp_path)
    model = hf.library.AutoModel.from_pretrained(tmp_path)
    assert (model.codec.analysis_id, model.codec.whole, model.config.layout) == (codec.analysis_id, True, codec.layout)
    assert model.encode(torch.tensor(clips[2])[None, None]).audio_codes[0].equal(codec.encode(clips[2]))

    shutil.copy(saved / "config.json", tmp_path)
    with pytest.raises(ModelError, match=f"has analysis {codec.analysis_id.hex()}, and its config names b0d66f1d"):
        hf.LilacModel.from_pretrained(tmp_path)


def test_damaged_missing_and_pickled_weights_are_refused(hf, saved, tmp_path):
    shutil.copy(saved / "config.json", tmp_path)
    torch.save({}, tmp_path / "pytorch_model.bin")
    with pytest.raises(ModelError, match=r"holds no model\.safetensors"):
        hf.library.AutoModel.from_pretrained(tmp_path)
    weights = bytearray((saved / "model.safetensors").read_bytes())
    weights[-4] ^= 1
    (tmp_path / "model.safetensors").write_bytes(weights)
    with pytest.raises(ModelError, match="checksum"):
        hf.library.AutoModel.from_pretrained(tmp_path)
    (tmp_path / "config.json").unlink()
    for source in tmp_path, tmp_path / "model.safetensors":
        with pytest.raises(ModelError, match="from_codec"):
            hf.LilacModel.from_pretrained(source)


def test_no_cast_reaches_the_weights(hf, model, saved, is_the_codec):
    with pytest.warns(UserWarning, match="stays in float32: in torch.bfloat16"):
        loaded = hf.library.AutoModel.from_pretrained(saved, torch_dtype=torch.bfloat16)
    larger = torch.nn.Sequential(loaded, torch.nn.Linear(2, 2))
    for cast in loaded.half, loaded.double, lambda: larger.to("cpu", torch.bfloat16):
        with pytest.warns(UserWarning, match="stays in float32"):
            cast()
    assert (loaded.dtype, larger[1].weight.dtype) == (torch.float32, torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        assert is_the_codec(loaded.train())


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda model: model.codec_network.half(), "is torch.float16, and exact tokens need float32"),
        (lambda model: model.to("meta"), "is on meta"),
        (lambda model: next(model.codec_network.analysis.parameters()).detach().add_(1), "changed or never loaded"),
    ],
)
def test_weights_that_were_changed_are_neither_run_nor_saved(harm, message, model, inputs, tmp_path):
    model = copy.deepcopy(model)
    model.encode(**inputs)
    harm(model)
    for use in lambda: model.encode(**inputs), lambda: model.save_pretrained(tmp_path):
        with pytest.raises(ModelError, match=message):
            use()
    assert not list(tmp_path.iterdir())


def test_a_configuration_alone_does_not_pass_for_the_trained_model(hf, model, inputs):
    with pytest.raises(ModelError, match="never loaded"):
        hf.library.AutoModel.from_config(model.config).encode(**inputs)
    for config, message in [({"kind": "other"}, "unknown kind"), ({"settings": {"colour": 1}}, "colour")]:
        with pytest.raises(ModelError, match=message):
            hf.LilacModel(hf.LilacConfig(**config))


def test_it_survives_inside_a_larger_model(hf, model, saved, tmp_path, is_the_codec):
    config = hf.SpeakerConfig(lilac=json.loads((saved / "config.json").read_text()))
    larger = hf.Speaker(config, copy.deepcopy(model))
    assert is_the_codec(larger.tokenizer)
    larger.save_pretrained(tmp_path)
    for mode, dtype in (nullcontext(), torch.bfloat16), (torch.inference_mode(), torch.float32):
        with mode:
            loaded = hf.Speaker.from_pretrained(tmp_path, torch_dtype=dtype)
        assert loaded.head.weight.dtype == dtype
        assert is_the_codec(loaded.tokenizer)


def test_mistakes_are_named(hf, model, saved, inputs, tmp_path):
    audio, mask, codes = inputs.input_values, inputs.padding_mask, torch.zeros(5, 20, 4, dtype=torch.long)
    load = hf.LilacModel.from_pretrained
    for call, kind, message in [
        (lambda: model.encode(audio[:, 0]), AudioError, r"shape \[5, 9000\]; pass \[batch, 1, samples\]"),
        (lambda: model.encode([audio[0]]), AudioError, "is a list"),
        (lambda: model.encode(audio[:0], mask[:0]), AudioError, "empty"),
        (lambda: model.encode(audio, mask.roll(1, 1)), AudioError, "on one side"),
        (lambda: model.get_audio_codes_mask(mask, "top"), AudioError, "padding_side is 'top'"),
        (lambda: model.encode(audio, mask, use_streaming=True), AudioError, "cannot be padded"),
        (lambda: model.encode(audio, padding_cache=[model.codec.stream_encoder()]), AudioError, "of 1 streams"),
        (lambda: model.encode(audio, mask * 2), AudioError, "of 0 and 1"),
        (lambda: model.encode(audio, mask, 8), TokenError, "tokens in a frame, not 8"),
        (lambda: model.decode(codes[None]), TokenError, r"shape \[1, 5, 20, 4\]"),
        (lambda: model.decode(codes, [None]), AudioError, "padding_mask is"),
        (lambda: model.decode(codes, torch.ones(5, 4)), TokenError, "mask of samples"),
        (lambda: model.decode(codes + 16), TokenError, "out of range"),
        (lambda: load(saved, device_map={"a": "cpu", "b": "disk"}), ModelError, "name one device"),
        (lambda: load(saved, device_map="abacus"), ModelError, "'abacus' cannot be used"),
        (lambda: load(saved, load_in_8bit=True), ModelError, "does not take load_in_8bit"),
        (lambda: load(saved, quantization_config={}), ModelError, "does not take quantization_config"),
        (lambda: hf.LilacModel.from_codec("compact"), ModelError, "no codec"),
        (lambda: model.save_pretrained(tmp_path, safe_serialization=False), ModelError, "pickle"),
        (lambda: model.save_pretrained(tmp_path, push_to_hub=True), ModelError, "call `push_to_hub`"),
        (lambda: model.save_pretrained(saved / "config.json"), OutputError, "cannot make this folder"),
    ]:
        with pytest.raises(LilacError, match=message) as caught:
            call()
        assert caught.type is kind
    model.save_pretrained(tmp_path, is_main_process=False)
    assert not list(tmp_path.iterdir())


def test_without_the_library_the_error_names_the_extra():
    program = "import sys; sys.modules['transformers'] = None; import lilac_codec.integrations.transformers"
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install "lilac-codec[transformers]"' in run.stderr

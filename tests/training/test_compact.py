"""`lilac train compact`, shrunk to a few steps."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from torch.utils.data import default_collate

import lilac_codec
from lilac_codec.cli import main
from lilac_codec.models.compact.decoder.synthesiser import CONTROLS, Synthesiser, read_controls
from lilac_codec.models.state import StreamState
from lilac_codec.training.compact.discriminators import PatchDiscriminator, PhaseDiscriminator
from lilac_codec.training.compact.examples import praat_pitch
from lilac_codec.training.compact.losses import SpectralLosses
from lilac_codec.training.compact.noise import evened
from lilac_codec.training.compact.soap import Soap
from lilac_codec.training.compact.stft import power, stft
from lilac_codec.training.compact.task import CompactTask
from lilac_codec.training.compact.texture import Texture
from lilac_codec.training.recipe import DataSettings, load_recipe
from lilac_codec.training.sources import open_corpus
from lilac_codec.training.task import Step


@pytest.fixture(scope="module")
def trained(tmp_path_factory, speech):
    folder = tmp_path_factory.mktemp("compact")
    (folder / "speech").mkdir()
    soundfile.write(folder / "speech" / "a.flac", speech, 24000)
    settings = [f"model.{size}_width=16" for size in ("pitch", "analysis", "frame", "step")] + ["run.valid_clips=0"]
    settings += ["stages.joint.learning_rate=0.02"]
    for stage in load_recipe("compact").stages:
        sizes = {"steps": 60 if stage.name == "joint" else 4, "batch_size": 4, "crop_samples": 10240, "warmup_steps": 1}
        settings += [f"stages.{stage.name}.{key}={value}" for key, value in sizes.items()]
    command = ["train", "compact", "--data", str(folder / "speech"), "--out", str(folder / "run")]
    assert main([*command, *(f"--set={setting}" for setting in settings)]) == 0
    return folder / "run"


def after(trained, stage):
    return lilac_codec.load(trained / "stages" / f"{stage}.safetensors")


@pytest.mark.slow
def test_training_brings_the_decode_nearer_and_keeps_the_guarantee(trained, speech):
    audio, losses, distances = torch.tensor(speech[: 30 * 2560]), SpectralLosses(), []
    for codec in (after(trained, "pitch"), lilac_codec.load(trained)):
        tokens = codec.encode(audio)
        decoded = codec.decode(tokens)
        assert torch.equal(codec.encode(decoded), tokens)
        distances.append(losses.envelope(*(losses.block_power(x[None] / audio.std()) for x in (decoded, audio)))[0])
    assert distances[1] < 0.9 * distances[0]


@pytest.mark.slow
def test_the_last_stages_change_the_sound_and_no_token(trained, speech):
    before, final = after(trained, "closed"), lilac_codec.load(trained)
    assert before.analysis_id == final.analysis_id != after(trained, "joint").analysis_id
    tokens = final.encode(speech[:24000])
    assert not torch.equal(before.decode(tokens), final.decode(tokens))


@pytest.mark.parametrize("octaves", [-0.8, 0.0, 1.0])
def test_the_expected_spectrum_is_what_the_synthesiser_plays(octaves):
    torch.manual_seed(0)
    raw, losses, synthesiser = torch.zeros(1, 160, CONTROLS), SpectralLosses(), Synthesiser()
    raw[..., :64], raw[..., -2], raw[..., -1] = torch.linspace(1, -1, 64), octaves, 1
    inverse = lilac_codec.load().model.analysis.mdct.inverse
    audio = inverse(synthesiser(raw, StreamState()), StreamState())
    played = losses.block_power(audio)[0, 4:-4].mean(0) @ losses.bank
    expected = losses.expected_power(read_controls(raw), raw[..., -2])[0, 4:-4].mean(0) @ losses.bank
    assert (10 * (played / expected).log10()).abs().mean() < 1
    vibrato = raw.clone()  # in a perfectly steady note, Praat may pick any multiple of the period
    vibrato[..., -2] += 0.03 * torch.sin(torch.arange(160) * np.pi / 8)
    audio = inverse(synthesiser(vibrato, StreamState()), StreamState())
    assert np.median(praat_pitch(audio[0].numpy())) == pytest.approx(160 * 2**octaves, rel=0.01)


def test_soap_solves_an_ill_conditioned_problem_sooner_than_adam():
    torch.manual_seed(0)
    inputs = torch.randn(256, 16) * torch.logspace(0, -2, 16) @ torch.linalg.qr(torch.randn(16, 16)).Q
    targets = inputs @ torch.randn(16, 8)

    def error_after_training(make):
        weight = torch.zeros(16, 8, requires_grad=True)
        optimizer = make([weight])
        for step in range(300):
            weight.grad, optimizer.param_groups[0]["lr"] = None, 0.1 * (1 - step / 300)
            (error := (inputs @ weight - targets).square().mean()).backward()
            optimizer.step()
        return error.item()

    adam = error_after_training(lambda weights: torch.optim.Adam(weights, 0.03, (0.9, 0.98)))
    assert error_after_training(lambda weights: Soap(weights, 0.03, (0.9, 0.98), 0, 16)) < 0.8 * adam


def test_a_crop_of_broken_frames_is_refused(tmp_path, sample_path, capsys):
    command = ["train", "compact", "--data", str(sample_path), "--out", str(tmp_path / "run")]
    assert main([*command, "--set", "stages.joint.crop_samples=24000"]) == 1
    assert "2560" in capsys.readouterr().err


def test_mixed_precision_leaves_the_analysis_and_the_pitch_exact(speech):
    model, audio = lilac_codec.load().model, torch.tensor(speech[None, 24000 : 24000 + 16 * 2560])
    task, metrics = CompactTask(model, load_recipe("compact").stages[1]), []
    for mixed in (False, True):
        torch.manual_seed(0)
        with torch.autocast("cpu", torch.bfloat16, mixed):
            metrics.append(task.losses({"audio": audio}, Step(0)).metrics)
    exact, rounded = metrics
    assert rounded["unsteadiness"] == exact["unsteadiness"]
    assert rounded["mel"] != exact["mel"]
    assert abs(rounded["pitch_cents"] - exact["pitch_cents"]) < 1


@pytest.mark.parametrize("weight", [0.0, 0.5])
def test_only_the_voicing_loss_opens_the_gate_for_pulses(speech, weight):
    model, stage = lilac_codec.load().model.requires_grad_(), load_recipe("compact").stages[1]
    task = CompactTask(model, replace(stage, options=replace(stage.options, voicing=weight, rendered=0.5)))
    task.losses({"audio": torch.tensor(speech[24000 : 24000 + 16 * 2560]).view(2, -1)}, Step(0)).model.backward()
    gradient = model.fill.head.bias.grad.view(2, CONTROLS)
    assert gradient[:, 0].all()
    assert gradient[:, -1].any() == bool(weight)


def test_the_contrast_loss_minds_blur_and_not_a_change_of_gain(speech):
    losses = SpectralLosses()
    wanted = losses.block_power(torch.tensor(speech[None, : 30 * 2560] / speech.std()))
    blurred = torch.nn.functional.avg_pool2d(wanted.log()[:, None], (5, 9), 1, (2, 4), count_include_pad=False)
    assert losses.contrast(blurred[:, 0].exp(), wanted) > 3 * losses.contrast(1.5 * wanted, wanted)


def test_evened_noise_has_a_flatter_spectrogram():
    torch.manual_seed(0)
    noise, inverse = Synthesiser().noise, lilac_codec.load().model.analysis.mdct.inverse
    before, after = (
        SpectralLosses().block_power(inverse(each[None], StreamState()))[0, 4:-4, 4:].log().std()
        for each in (noise, evened(noise, 30))
    )
    assert after < 0.9 * before


@pytest.mark.slow
def test_adapting_keeps_the_tokens_and_the_sizes_of_the_first_model(trained, sample_path, tmp_path, capsys):
    settings = ["steps=2", "batch_size=2", "crop_samples=10240", "run.valid_clips=0"]
    command = ["train", "adapt", "--data", str(sample_path), *(f"--set={setting}" for setting in settings)]
    for name, init in (("compact", []), (trained, ["--init", str(trained)])):
        assert main([*command, *init, "--out", str(tmp_path), "--force"]) == 0
        before, adapted = lilac_codec.load(name), lilac_codec.load(tmp_path)
        assert (adapted.analysis_id, adapted.model.config) == (before.analysis_id, before.model.config)
        assert not torch.equal(adapted.model.fill.head.weight, before.model.fill.head.weight)
    assert main([*command, "--set=steps=3", "--out", str(tmp_path)]) == 0  # resuming needs no --init
    assert "warning" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_fill_recipe_adds_a_refiner_and_the_higher_rates_to_a_model_that_has_neither(
    trained, tmp_path, speech, sample_path
):
    for folder in ("clean", "other"):
        (tmp_path / "data" / folder).mkdir(parents=True)
        soundfile.write(tmp_path / "data" / folder / "a.flac", speech, 24000)
    settings = ["steps=2", "batch_size=2", "crop_samples=10240", "run.valid_clips=1", "run.valid_seconds=1"]
    settings += ["model.extra_width=16", "model.steering_width=16"]
    command = ["train", "compact-fill", "--init", trained, "--data", tmp_path / "data", "--out", tmp_path / "run"]
    command += ["--valid", sample_path]
    assert main([*map(str, command), *(f"--set={setting}" for setting in settings)]) == 0
    codec = lilac_codec.load(tmp_path / "run")
    assert codec.analysis_id == lilac_codec.load(trained).analysis_id
    assert codec.model.fill.refiner.head.weight.any()
    values, closed = (after(tmp_path / "run", stage).at(3000) for stage in ("values", "closed"))
    assert values.analysis_id != closed.analysis_id != codec.at(3000).analysis_id
    assert values.model.steering.estimator.offset.weight.any()
    assert not values.model.steering.head.weight.any()
    assert closed.model.steering.head.weight.any()
    own, copied = (part.refiner.stem.kernel.weight for part in (closed.model.fill, closed.model.steering))
    torch.testing.assert_close(copied, own, rtol=0, atol=0.01)
    assert "mel_distance_3000" in (tmp_path / "run" / "log.jsonl").read_text()
    for each in (codec, codec.at(3000)):
        tokens, decoder = each.encode(speech[24000:48000]), each.stream_decoder()
        streamed = torch.cat([*(decoder.push(frame) for frame in tokens.split(1, 1)), decoder.flush()])
        torch.testing.assert_close(streamed, each.decode(tokens), rtol=0, atol=1e-3)
        assert torch.equal(each.encode(streamed), tokens)


def fill_stage(**options):
    stage = load_recipe("compact-fill").stages[0]
    return replace(stage, crop_samples=10240, options=replace(stage.options, clean_paths=(), generated=0, **options))


def test_cached_companions_are_analysed_once_and_give_the_same_loss(data):
    stage, model = fill_stage(companions=3, cached_companions=5), lilac_codec.load().model
    corpus, rng = open_corpus([data], DataSettings()), np.random.default_rng(0)
    cached, plain = CompactTask(model, stage), CompactTask(model, fill_stage(companions=3))
    plain.discriminator = cached.discriminator
    seen, crops = set(), []
    model.analysis.reader.register_forward_hook(lambda _, inputs, output: crops.append(len(inputs[0])))
    for step in range(4):
        batch = default_collate([CompactTask.example(corpus, rng, stage) for _ in range(2)])
        new = set(batch["numbers"].flatten().tolist()) - seen
        seen |= new
        crops.clear()
        loss = cached.losses(batch, Step(step)).model
        assert crops[0] == 2 + len(new)
        assert loss.item() == pytest.approx(plain.losses(batch, Step(step)).model.item(), rel=1e-4)
    assert len(seen) == 5


def test_the_named_terms_add_up_to_the_loss_and_carry_their_weights(data):
    model, corpus = lilac_codec.load().model, open_corpus([data], DataSettings())
    stages = [fill_stage(correlation=weight) for weight in (1.0, 3.0)]
    batch = default_collate([CompactTask.example(corpus, np.random.default_rng(seed), stages[0]) for seed in range(2)])
    light, heavy = (CompactTask(model, stage).losses(batch, Step(0)) for stage in stages)
    torch.testing.assert_close(sum(heavy.terms.values()), heavy.model)
    assert light.terms["correlation"] > 0
    torch.testing.assert_close(heavy.terms["correlation"], 3 * light.terms["correlation"])


@pytest.mark.parametrize("option", ["noisy", "reverberant"])
def test_noise_and_rooms_fill_the_pauses_of_crops(data, option):
    corpus, ranges = open_corpus([data], DataSettings()), []
    for share in (0.0, 1.0):
        stage = fill_stage(**{"noisy": 0.0, "reverberant": 0.0, "not_speech": 0.0, option: share})
        crops = [CompactTask.example(corpus, np.random.default_rng(seed), stage)["audio"] for seed in range(60)]
        levels = np.log(np.stack(crops).reshape(60, -1, 320).std(-1) + 1e-9)
        ranges.append(np.median(np.ptp(levels[:, 8:], axis=1)))
    assert ranges[1] < 0.9 * ranges[0]


def test_an_analysis_that_trains_cannot_be_cached():
    with pytest.raises(ValueError, match="frozen analysis"):
        fill_stage(cached_companions=5, trains="codec")


def test_the_texture_loss_minds_lost_detail_and_not_a_small_shift(speech):
    audio, texture = torch.tensor(speech[None, 24000 : 24000 + 20 * 2560] / speech.std()), Texture()
    spectrum = torch.stft(audio, 256, 64, window=torch.hann_window(256), return_complex=True)
    torch.manual_seed(0)
    whispered = 2 * torch.istft(spectrum.abs() * torch.randn_like(spectrum), 256, 64, window=torch.hann_window(256))
    assert texture(whispered, audio) > 3 * texture(audio.roll(17), audio)


def test_the_colour_loss_minds_a_notch_in_every_crop_and_not_errors_that_cancel(speech):
    losses = SpectralLosses()
    target = losses.block_power(torch.tensor(speech[None, : 30 * 2560] / speech.std())).expand(2, -1, -1)
    notch = torch.ones(321).index_fill(0, torch.arange(40, 60), 0.25)
    shared, opposed = (
        losses.colour(target * torch.stack([notch, other])[:, None], target) for other in (notch, 1 / notch)
    )
    assert shared > 0.05
    assert opposed < 0.1 * shared


def test_the_imprint_loss_minds_a_flutter_that_keeps_to_the_frames_and_not_one_that_wanders(speech):
    losses, target = SpectralLosses(), torch.tensor(speech[: 64 * 2560] / speech.std()).view(8, -1)
    torch.manual_seed(0)
    turns = torch.arange(target.shape[1]) / torch.tensor([[640.0] * 8, 600 + 30 * torch.rand(8)])[..., None]
    kept, wandering = (losses.imprint(target * (0.3 * torch.sin(2 * np.pi * each)).exp(), target) for each in turns)
    assert 0.05 < kept < 0.6**2 / 2  # the flutter's own power; bins under the floor lack it
    assert abs(wandering) < 0.1 * kept


def test_the_flicker_loss_minds_what_alternates_or_keeps_to_the_frames_and_not_a_steady_error():
    torch.manual_seed(0)
    losses, target, steady = SpectralLosses(), torch.randn(2, 16 * 2560), torch.randn(2, 1, 64).expand(-1, 128, -1)
    alternating = steady + 0.5 * (-1) ** torch.arange(128)[:, None]
    fluttering = target * (0.3 * torch.sin(2 * np.pi * torch.arange(target.shape[1]) / 2560)).exp()
    assert losses.flicker(steady, 2 * target, target) < 1e-6
    assert losses.flicker(alternating, target, target) == pytest.approx(0.5**2)
    assert losses.flicker(steady, fluttering, target) == pytest.approx(0.6**2 / 2, rel=0.05)


def test_reviving_mends_a_point_of_the_envelope_that_died_in_every_second_block(data):
    stage, model = fill_stage(revive=True, new_noise=False), lilac_codec.load().model
    corpus, rng = open_corpus([data], DataSettings()), np.random.default_rng(0)
    batches = [default_collate([CompactTask.example(corpus, rng, stage) for _ in range(4)])]
    task, head = CompactTask(model, stage), model.fill.head
    task.before_stage(iter(batches))
    sound = head.weight.clone()
    head.bias.data[CONTROLS + 20] -= 10
    task.before_stage(iter(batches))
    assert (head.weight != sound).any(1).nonzero().flatten().tolist() == [CONTROLS + 20]
    assert torch.equal(head.weight[CONTROLS + 20], sound[20])
    assert head.bias[CONTROLS + 20] == head.bias[20]


def test_a_fixed_ripple_hides_blur_from_the_contrast_loss_and_not_from_the_formants_loss(speech):
    losses = SpectralLosses()
    target = losses.block_power(torch.tensor(speech[None, : 30 * 2560] / speech.std()))
    blurred = torch.nn.functional.avg_pool1d(target, 21, 1, 10, count_include_pad=False)
    rippled = blurred * (0.8 * torch.sin(18 * torch.arange(321).div(19).log1p())).exp()
    assert losses.contrast(rippled, target) < 0.8 * losses.contrast(blurred, target)
    assert losses.formants(rippled, target) > 0.95 * losses.formants(blurred, target) > 0.05


def test_the_placement_loss_minds_where_the_formants_lie_and_not_how_deep_they_are(speech):
    losses = SpectralLosses()
    target = losses.block_power(torch.tensor(speech[None, : 30 * 2560] / speech.std()))
    deeper, moved = target**1.3, target[..., (torch.arange(321) / 1.15).round().long()]
    assert losses.placement(moved, target) > 10 * losses.placement(deeper, target)
    assert losses.formants(moved, target) < losses.formants(deeper, target)


@pytest.mark.parametrize(("length", "hop", "samples"), [(640, 320, 5120), (512, 160, 5001), (96, 40, 96), (8, 12, 101)])
def test_the_losses_spectra_have_the_gradients_that_pytorch_finds(speech, length, hop, samples):
    audio = torch.tensor(speech[30000 : 30000 + 2 * samples]).double().reshape(2, -1).requires_grad_()
    window = torch.hann_window(length).double()
    ours, plain = stft(audio, window, hop), torch.stft(audio, length, hop, None, window, False, return_complex=True).mT
    torch.manual_seed(0)
    for found, expected in ((ours, plain), (power(audio, window, hop), plain.abs().square())):
        direction = torch.randn_like(expected)
        torch.testing.assert_close(found, expected)
        torch.testing.assert_close(*(torch.autograd.grad(x, audio, direction, True) for x in (found, expected)))


def test_only_the_phase_discriminator_tells_a_window_from_its_reverse(speech):
    """Played backwards, a window keeps its power and mirrors its phase."""
    audio = torch.tensor(speech[None, 30000:30256] / speech.std())
    backwards = audio.flip(1).roll(1, 1)  # the Hann window is periodic
    torch.manual_seed(0)
    for kind, hears in ((PatchDiscriminator, False), (PhaseDiscriminator, True)):
        discriminator = kind(256, 80, 80, 8)
        assert ((discriminator(audio)[0] - discriminator(backwards)[0]).abs().max() > 0.01) == hears

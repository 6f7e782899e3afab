"""The compact model's stages: the pitch tracker first, then analysis and fill together, then the fill alone."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import AdamW, Optimizer

from lilac_codec.models.compact import CompactModel
from lilac_codec.models.compact.analysis.constants import BLOCK, LAYOUT, MIXED, PITCH_VALUES
from lilac_codec.models.compact.analysis.gains import TILES
from lilac_codec.models.compact.analysis.pitch import LAG_BLOCKS
from lilac_codec.models.compact.decoder.headroom import (
    excess_faintness,
    heard_faintness,
    overshoot,
    pitch_risk,
    tile_faintness,
)
from lilac_codec.models.compact.decoder.projection import Projection, project
from lilac_codec.models.compact.decoder.synthesiser import PITCH_CONTROL, Controls, read_controls
from lilac_codec.models.precision import full_precision
from lilac_codec.models.state import Slot, StreamState
from lilac_codec.quantizer import to_tokens, to_values
from lilac_codec.search.distance import Distance
from lilac_codec.training.compact import examples, rates
from lilac_codec.training.compact.analysed import AnalysisCache, analysed
from lilac_codec.training.compact.analysis import faint_unsteadiness, tracker_losses, unsteadiness
from lilac_codec.training.compact.discriminators import Discriminators
from lilac_codec.training.compact.losses import SpectralLosses
from lilac_codec.training.compact.noise import evened
from lilac_codec.training.compact.options import CompactOptions
from lilac_codec.training.compact.pools import pool
from lilac_codec.training.compact.revival import revive
from lilac_codec.training.compact.soap import Soap
from lilac_codec.training.compact.texture import Texture
from lilac_codec.training.stage import Stage
from lilac_codec.training.task import Batch, Example, Losses, Step, Task

if TYPE_CHECKING:
    from lilac_codec.training.corpus import Corpus

Terms = dict[str, Tensor]

_RATES = ("extra", "steering")  # the stages that train above 750 b/s
_READOUT_RATE = 0.4  # at the full rate, each step shakes the values and the controls
_LONGEST_SIDE = 300  # preconditioning longer sides too costs as much time as it saves


class CompactTask(Task):
    model_type = CompactModel
    options_type = CompactOptions
    model: CompactModel

    def __init__(self, model: CompactModel, stage: Stage) -> None:
        super().__init__(model, stage)
        if stage.crop_samples % LAYOUT.frame_size or stage.crop_samples < 2 * LAYOUT.frame_size:
            raise ValueError(f"crop_samples must be two or more whole frames of {LAYOUT.frame_size}")
        options: CompactOptions = stage.options
        self.options = options
        self.spectral, self.texture = SpectralLosses(), Texture()
        if options.trains in _RATES and not model.extra:
            raise ValueError(f'trains = "{options.trains}" needs model.extra_width and model.steering_width above 0')
        self.cache = AnalysisCache(model.analysis)
        if options.adversarial:
            self.discriminator = Discriminators(options.discriminator_width, options.patch_width, options.phase_width)

    @classmethod
    def example(cls, corpus: Corpus, rng: np.random.Generator, stage: Stage) -> Example:
        options: CompactOptions = stage.options
        audio, clean = _crop(pool(corpus, options.clean_paths, options.speaker_minutes), rng, stage)
        if options.trains == "pitch":
            heard = np.abs(audio).reshape(-1, BLOCK).max(1) > 2e-4
            return {"audio": audio, "hz": examples.praat_pitch(clean) * heard}
        example = {"audio": audio}
        if options.companions:
            example |= _companions(pool(corpus, (), options.speaker_minutes), rng, stage)
        if options.extreme:
            example["extreme"] = examples.extreme(rng, stage.crop_samples)
        if options.faint_tones:
            example["faint_tones"] = examples.faint_tone(rng, stage.crop_samples)
        return example

    def optimizers(self) -> Sequence[Optimizer]:
        analysis, fill = self.model.analysis, self.model.fill
        parts: dict[str, list[Any]] = {
            "pitch": [analysis.reader.tracker],
            "codec": [analysis.mixer, fill],
            "fill": [fill],
            "extra": [self.model.extra, self.model.steering],
            "steering": [self.model.steering],
        }
        trained = nn.ModuleList(parts[self.options.trains])
        matrices = {layer.weight: None for layer in trained.modules() if isinstance(layer, nn.Linear)}
        others = [parameter for parameter in trained.parameters() if parameter not in matrices]
        rate, betas = self.stage.learning_rate, (0.8 if self.discriminator else 0.92, 0.98)
        readouts = {fill.head.weight, analysis.mixer.direct_shift.weight, analysis.mixer.learned_shift.weight}
        readouts.update(weight for name, weight in analysis.mixer.named_parameters() if name.endswith("head.weight"))
        refining = set(fill.refiner.parameters() if fill.refiner else ())

        def groups(weights: Collection[Tensor], *parts: tuple[set[Any], float]) -> list[dict[str, Any]]:
            apart = [{"params": [w for w in weights if w in part], "lr": factor * rate} for part, factor in parts]
            return [{"params": [w for w in weights if not any(w in part for part, _ in parts)]}, *apart]

        faster = [(refining, self.options.refiner_rate)] if refining and fill in trained else []
        return [
            Soap(groups(matrices, (readouts, _READOUT_RATE), *faster), rate, betas, 0.04, _LONGEST_SIDE),
            AdamW(groups(others, *faster), rate, betas, weight_decay=0, fused=True),
        ]

    def discriminator_optimizers(self) -> Sequence[Optimizer]:
        if not self.discriminator:
            return []
        return [AdamW(self.discriminator.parameters(), self.stage.discriminator_learning_rate, (0.7, 0.95), fused=True)]

    def before_stage(self, batches: Iterator[Batch]) -> None:
        if self.options.trains == "pitch":
            analysis = self.model.analysis
            some = islice(batches, min(self.stage.steps, 40))
            analysis.split.fit(torch.cat([analysis.spectrum(batch["audio"], StreamState()) for batch in some]))
        if self.options.trains == "pitch" or self.options.new_noise:
            noise = self.model.fill.synthesiser.noise
            noise.copy_(evened(noise, min(self.stage.steps, 150)))
        if self.model.extra and self.options.trains == "extra":
            self.model.extra.carriers.orthogonalise(self.model.analysis.dither)
        if (steering := self.model.steering) and steering.refiner and self.options.copy_refiner:
            assert self.model.fill.refiner
            steering.refiner.load_state_dict(self.model.fill.refiner.state_dict(), strict=False)
        if self.options.revive:
            analysis = self.model.analysis
            audio = torch.cat([batch["audio"] for batch in islice(batches, min(self.stage.steps, 10))])
            revive(self.model.fill, analysis.fsq.straight_through(analysed(analysis, audio).z))

    def after_step(self) -> None:
        if self.options.trains == "codec":
            self.model.analysis.mixer.keep_invertible(self.model.analysis.split.spread)

    def losses(self, batch: Batch, step: Step) -> Losses:
        device = batch["audio"].device
        # Mixed precision is for the networks of the fill and the discriminator. Spectra and the analysis need float32.
        mixed = partial(torch.autocast, device.type, torch.bfloat16, torch.is_autocast_enabled(device.type))
        with full_precision(device):
            if self.options.trains == "pitch":
                return tracker_losses(self.model.analysis, batch)
            if self.options.trains in _RATES:
                return self._rate_losses(batch, step, mixed)
            return self._codec_losses(batch, step, mixed)

    def _rate_losses(self, batch: Batch, step: Step, mixed: Callable[[], torch.autocast]) -> Losses:
        audio, analysis = batch["audio"], self.model.analysis
        speech = len(audio)
        code = rates.coded(self.model, torch.cat([*self._hard_signals(batch), audio]), speech)
        if not self.options.rendered:
            return self._weighted(code.terms, code.terms)
        raw, hidden = rates.controls(self.model, code, mixed)
        projection, miss, right = rates.decoded(self.model, code, raw, hidden, step.index)
        level, heard = _level(audio), code.frames.heard
        prediction = analysis.mdct.inverse(projection.spectrum[-speech:] - analysis.dither, StreamState()) / level
        audio = audio / level
        pitch, voicing = (F.pad(each[-speech:, LAG_BLOCKS:], (0, LAG_BLOCKS)) for each in (heard.pitch, heard.voicing))
        terms = code.terms | _tracking_terms(read_controls(raw[-speech:]), pitch, voicing, audio)
        metrics = {"right": right[-speech:].mean()}
        self._judge_fit(projection, speech, terms, metrics)
        distance = Distance(audio)
        terms["distance"] = distance(distance.bands(prediction)) / distance.speaking.numel()
        spectra, target = self.spectral.block_power(prediction), self.spectral.block_power(audio)
        self._judge_spectra(spectra, target, terms, metrics)
        discriminator_loss = self._judge_samples(prediction, audio, mixed, terms, metrics)
        terms["mel"], terms["correlation"] = self.spectral.envelope(spectra, target)
        terms |= {"placement": self.spectral.placement(spectra, target), "consistency": miss.mean()}
        terms["bandwidth"] = self.spectral.bandwidth(spectra, target)
        return self._weighted(terms, metrics | terms | {"pitch": 1200 * terms["pitch"]}, discriminator_loss)

    def _weighted(self, terms: Terms, metrics: Terms, discriminator_loss: Tensor | None = None) -> Losses:
        weighted = {name: term * (1 if name == "mel" else getattr(self.options, name)) for name, term in terms.items()}
        return Losses(torch.stack(list(weighted.values())).sum(), discriminator_loss, metrics, weighted)

    def _codec_losses(self, batch: Batch, step: Step, mixed: Callable[[], torch.autocast]) -> Losses:
        audio, options, analysis = batch["audio"], self.options, self.model.analysis
        rendered = math.ceil(options.rendered * len(audio))
        if options.companions:
            audio = torch.cat([audio, batch["companions"].flatten(0, 1)])
        if options.cached_companions:
            z, *tracks = self.cache(audio, batch["numbers"].flatten().tolist())
        else:
            z, *tracks = analysed(analysis, audio)
        values = analysis.fsq.straight_through(z)
        hard = self._hard_values(batch, z.detach())
        values = torch.cat([hard, values])
        level_value, code, learned = values.split([1, PITCH_VALUES, MIXED], -1)
        heard = torch.cat([level_value, code.detach(), learned], -1)  # the tracker learns from Praat alone
        with mixed():
            all_raw, hidden = self.model.fill.controls(heard, StreamState())
        hard_raw, raw = all_raw.split([len(hard), len(audio)])

        level = _level(audio)
        recorded, audio = audio, audio / level
        pitch, voicing = (F.pad(track[:, LAG_BLOCKS:], (0, LAG_BLOCKS)) for track in tracks)
        controls = read_controls(raw)
        overload = (z.abs() - analysis.fsq.outermost - analysis.fsq.step / 2)[..., -MIXED:].relu().mean()
        terms = {**_tracking_terms(controls, pitch, voicing, audio), "overload": overload}
        metrics = {"pitch_cents": 1200 * terms["pitch"], "voicing": terms["voicing"]}
        if options.trains == "codec" and options.steadiness:
            some = math.ceil(len(audio) / 10)
            spectrum = analysis.spectrum(recorded[-some:], StreamState())
            metrics["unsteadiness"] = unsteadiness(analysis, spectrum, z[-some:])
            metrics["faint_unsteadiness"] = faint_unsteadiness(analysis, spectrum)
            terms["steadiness"] = metrics["unsteadiness"] + metrics["faint_unsteadiness"]

        # Spectra are trained at the true pitch: harmonics in the wrong place would teach the fill to blur them.
        played = torch.where(voicing > 0.5, pitch, controls.pitch.detach())
        # Nor do they train the voicing: pulses vary less than noise, so they would fill every pause and fricative.
        raw = torch.cat([raw[..., :PITCH_CONTROL], played[..., None], raw[..., -1:].detach()], -1)
        spectra, target, discriminator_loss = [], self.spectral.block_power(audio), None
        if rendered:
            both = torch.cat([hard_raw, raw[:rendered]])
            filled = self.model.fill.play(both, hidden[: len(both)], StreamState(seed=step.index))
            prediction = self._project(filled, values[: len(both)], rendered, terms, metrics) / level[:rendered]
            spectra.append(self.spectral.block_power(prediction))
            self._judge_spectra(spectra[0], target[:rendered], terms, metrics)
            if options.flicker:
                flicker = self.spectral.flicker(controls.envelope, prediction, audio[:rendered])
                metrics["flicker"] = terms["flicker"] = flicker
            discriminator_loss = self._judge_samples(prediction, audio[:rendered], mixed, terms, metrics)
        if rendered < len(audio):
            expected = self.spectral.expected_power(read_controls(raw[rendered:]), played[rendered:])
            expected = expected / level[rendered:, None].square()
            spectra.append(
                torch.where(self.spectral.edge, target[rendered:], expected) if options.clean_edge else expected
            )
        if options.placement:  # the refiner learns from the few decoded crops alone, so they count for half
            targets = target.split([len(part) for part in spectra])
            placements = torch.stack(list(map(self.spectral.placement, spectra, targets)))
            metrics["placement"], terms["placement"] = placements[0], placements.mean()
        mel, terms["correlation"] = self.spectral.envelope(torch.cat(spectra), target)
        terms["bandwidth"] = self.spectral.bandwidth(torch.cat(spectra), target)
        metrics |= {"mel": mel, "decorrelation": terms["correlation"], "bandwidth": terms["bandwidth"]}
        return self._weighted({"mel": mel} | terms, metrics, discriminator_loss)

    def _judge_spectra(self, prediction: Tensor, target: Tensor, terms: Terms, metrics: Terms) -> None:
        """Adds the losses against blur, which need the spectra of decoded samples."""
        for name, loss in (
            ("contrast", self.spectral.contrast),
            ("colour", self.spectral.colour),
            ("formants", partial(self.spectral.formants, depth=self.options.formant_depth)),
        ):
            if getattr(self.options, name):
                metrics[name] = terms[name] = loss(prediction, target)

    def _judge_samples(
        self, prediction: Tensor, audio: Tensor, mixed: Callable[[], torch.autocast], terms: Terms, metrics: Terms
    ) -> Tensor | None:
        """Adds the losses that need decoded samples to `terms` and `metrics`. Gives the discriminators' own loss."""
        onsets, metrics["harmonics"] = self.spectral.detail(prediction, audio)
        terms |= {"onsets": self.options.rendered * onsets, "harmonics": self.options.rendered * metrics["harmonics"]}
        for name, loss in (("texture", self.texture), ("imprint", self.spectral.imprint)):
            if getattr(self.options, name):
                metrics[name] = terms[name] = loss(prediction, audio)
        if not isinstance(self.discriminator, Discriminators):
            return None
        with mixed():
            generator, matching, discriminator_loss = self.discriminator.losses(prediction, audio)
        terms |= {"adversarial": generator, "feature_matching": matching}
        metrics |= {"generator_loss": generator, "feature_matching": matching}
        return discriminator_loss

    def _hard_signals(self, batch: Batch) -> list[Tensor]:
        return [batch[name][: getattr(self.options, name)] for name in ("extreme", "faint_tones") if name in batch]

    def _hard_values(self, batch: Batch, z: Tensor) -> Tensor:
        """Tokens that have no right sound, and need only fit 16 bits; as the centres of their bins."""
        analysis, options = self.model.analysis, self.options
        tokens = [examples.generated(to_tokens(analysis.fsq.paired(z[: options.generated]), LAYOUT.levels))]
        if signals := self._hard_signals(batch):
            tokens.append(to_tokens(analysis(torch.cat(signals), StreamState()), LAYOUT.levels))
        return analysis.fsq.unpaired(to_values(torch.cat(tokens), LAYOUT.levels))

    def _project(self, filled: Tensor, values: Tensor, speech: int, terms: Terms, metrics: Terms) -> Tensor:
        """The last `speech` crops' samples. Adds how far their gains moved, and how ill all crops fit 16 bits."""
        analysis, synthesis, state = self.model.analysis, self.model.synthesis, StreamState()
        projection = project(analysis, synthesis.prepared(filled), values, state)
        assert projection.gain_change is not None
        terms["correction"] = (projection.gain_change[-speech:].square().sum(-1) / TILES + 1e-4).sqrt().mean()
        metrics["correction_db"] = 8.686 * terms["correction"]
        self._judge_fit(projection, speech, terms, metrics)
        return analysis.mdct.inverse(projection.spectrum[-speech:] - analysis.dither, state)

    def _judge_fit(self, projection: Projection, speech: int, terms: Terms, metrics: Terms) -> None:
        """Adds how ill the crops fit 16 bits. The last `speech` of them are speech."""
        analysis, (spectrum, heard, *_) = self.model.analysis, projection
        faintness = tile_faintness(analysis.split, spectrum)
        outside = excess_faintness(faintness) + overshoot(analysis.mdct, spectrum)
        metrics["headroom"] = terms["headroom"] = outside.log1p().mean()
        if self.options.certainty and len(spectrum) > speech:  # speech may be as uncertain as it was spoken
            tracked = heard_faintness(faintness[:-speech], Slot(analysis, "faintness"), StreamState())
            risk = pitch_risk(tracked, heard.pitch_uncertainty[:-speech])
            metrics["certainty"] = terms["certainty"] = risk.clamp_min(1).log().mean()


def _level(audio: Tensor) -> Tensor:
    return (audio - audio.mean(1, keepdim=True)).square().mean(1, keepdim=True).sqrt() + 3e-3


def _tracking_terms(controls: Controls, pitch: Tensor, voicing: Tensor, audio: Tensor) -> Terms:
    """How far the fill's pitch and voicing lie from the tracker's. Loud, voiced blocks count most for the pitch."""
    weight = voicing.square() * audio.unflatten(1, (-1, BLOCK)).square().mean(-1).sqrt().sqrt()
    return {
        "pitch": (weight * (controls.pitch - pitch).abs()).sum() / weight.sum().clamp_min(1),
        "voicing": F.binary_cross_entropy_with_logits(controls.voicing[:, :-LAG_BLOCKS], voicing[:, :-LAG_BLOCKS]),
    }


def _companions(corpus: Corpus, rng: np.random.Generator, stage: Stage) -> Example:
    """New crops; or numbered ones, where a number gives the same crop throughout the stage."""
    options: CompactOptions = stage.options
    if not options.cached_companions:
        return {"companions": np.stack([_crop(corpus, rng, stage)[0] for _ in range(options.companions)])}
    numbers = rng.integers(options.cached_companions, size=options.companions)
    rngs = (np.random.default_rng([zlib.crc32(stage.name.encode()), number]) for number in numbers)
    return {"companions": np.stack([_crop(corpus, each, stage)[0] for each in rngs]), "numbers": numbers}


def _crop(corpus: Corpus, rng: np.random.Generator, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """What the model hears, and the same before noise, room and channel."""
    options: CompactOptions = stage.options
    if rng.random() < options.not_speech:
        audio = examples.not_speech(rng, stage.crop_samples)
        return audio, audio
    clean = examples.voice(corpus, rng, stage.crop_samples, options.speed_changed)
    if options.narrowed and rng.random() < options.narrowed:
        clean = examples.narrowed(clean)
    noisy = 0.25 if options.trains == "pitch" else options.noisy
    return examples.recorded(clean, rng, noisy, options.reverberant), clean

"""The `[stages.options]` of a compact recipe."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from lilac_codec.training.settings import Amount, Count, Natural, Share


@dataclass(frozen=True)
class CompactOptions:
    # "codec" is the analysis and the fill, and "extra" their counterparts above 750 b/s. The last two change no token.
    trains: Literal["pitch", "codec", "extra", "fill", "steering"] = "codec"
    rendered: Share = 1.0  # the share of each batch that is really decoded; the others are scored by their controls
    not_speech: Share = 0.02  # the share of crops
    # The weights of the losses, against the mel distance's 1.
    correlation: Amount = 1.0
    pitch: Amount = 4.0
    voicing: Amount = 0.5
    harmonics: Amount = 1.5
    contrast: Amount = 0.0
    correction: Amount = 0.3
    steadiness: Amount = 20.0
    adversarial: Amount = 0.0
    feature_matching: Amount = 0.0
    discriminator_width: Count = 128
    _: KW_ONLY
    patch_width: Natural = 0  # of the discriminator of patches; 0 is none
    phase_width: Natural = 0  # of the one that also sees their phase
    clean_paths: tuple[str, ...] = ()  # shell patterns: examples come from these clips alone, if any are given
    companions: Natural = 0  # crops from all the data that go with each example, and are scored by their controls
    cached_companions: Natural = 0  # companions come from this many crops, each analysed once; 0 makes them all new
    speaker_minutes: Amount = 0.0  # a speaker with more speech is drawn as if they had this much; 0 is no cap
    narrowed: Share = 0.0  # the share of crops that lose what lies above 8 kHz
    speed_changed: Share = 0.5  # the share of crops that are played faster or slower, which also moves that edge
    noisy: Share = 0.06  # the share of crops with added noise; the pitch stage always has a quarter
    reverberant: Share = 0.03  # the share of crops that are played in a room
    clean_edge: bool = False  # companions are not scored from 7 to 8.5 kHz, which lossy codecs dull
    generated: Natural = 0  # crops of each pass whose tokens are also scrambled, and must then fit 16 bits
    extreme: Natural = 0  # very loud or faint tones and square waves in each pass, which must fit too
    faint_tones: Natural = 0  # faint sines in the range of voices, likewise
    new_noise: bool = False  # make the synthesiser's loop of noise again, as the pitch stage does
    revive: bool = False  # first mend the points of the envelope that have died in every second block
    refiner_rate: Amount = 1.0  # the refiner's learning rate, as a multiple of the stage's
    formant_depth: Amount = 1.0  # `formants` asks for this multiple of the real movement, as distances flatten it
    # More weights of losses.
    onsets: Amount = 0.3
    texture: Amount = 0.0
    bandwidth: Amount = 0.0
    colour: Amount = 0.0
    imprint: Amount = 0.0
    flicker: Amount = 0.0
    formants: Amount = 0.0
    placement: Amount = 0.0
    headroom: Amount = 0.0
    certainty: Amount = 0.0
    overload: Amount = 1.0
    # Those of the stages that train the rates above 750 b/s. These decode all crops, or none if `rendered` is 0.
    distance: Amount = 0.0
    prediction: Amount = 1.0
    estimate: Amount = 1.0  # of how far the estimator's errors lie from the true ones
    tones: Amount = 0.0  # of telling speech from the `extreme` and `faint_tones` crops by their first 20 tokens
    spread: Amount = 0.6
    consistency: Amount = 0.0  # of how far the extra values lie from their bins before the exact step
    copy_refiner: bool = False  # first make their refiner a copy of the fill's

    def __post_init__(self) -> None:
        if self.adversarial and not self.rendered:
            raise ValueError("an adversarial loss needs rendered above 0")
        if self.cached_companions and not (self.companions and self.trains == "fill"):
            raise ValueError('cached_companions needs companions above 0, and a frozen analysis: trains = "fill"')

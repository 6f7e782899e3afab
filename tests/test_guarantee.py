"""The bundled model's tokens survive real files, and its output stays in bounds."""

import io

import numpy as np
import pytest
import soundfile
import soxr
import torch

import lilac_codec
from lilac_codec.models.compact.decoder.headroom import heard_faintness, pitch_risk, tile_faintness
from lilac_codec.models.state import Slot, StreamState
from lilac_codec.quantizer import to_values

SECONDS = np.arange(30000) / 24000
NOISE = np.random.default_rng(0).standard_normal(len(SECONDS))


def tone(hz):
    return np.sin(2 * np.pi * hz * SECONDS)


SIGNALS = {
    "silence": 0 * SECONDS,
    "faint noise": 1e-4 * NOISE,
    "noise": 0.1 * NOISE,
    "full-scale noise": np.sign(NOISE),
    "rumble": np.cumsum(NOISE) / np.abs(np.cumsum(NOISE)).max(),
    **{f"{hz} Hz tone at {gain}": gain * tone(hz) for hz in (20, 60, 440, 1000, 5000, 11000) for gain in (1, 0.01)},
    **{f"{hz} Hz square wave": np.sign(tone(hz)) for hz in (5, 10, 100, 440, 3000)},
    # Their pitch is in doubt, and close above the dither.
    **{f"faint {hz} Hz tone": 0.005 * tone(hz) for hz in (150, 331, 700)},
    **{f"faint {hz} Hz square wave": 0.004 * np.sign(tone(hz)) for hz in (315, 623, 802)},
    **{f"{hz} Hz tone at {db} dB": 10 ** (db / 20) * tone(hz) for hz, db in ((341, -49), (341, -57), (354, -32))},
    "sweep": np.sin(np.pi * 6000 * SECONDS**2),
    "tone bursts": tone(800) * (tone(3) > 0.7),
    "one click": 1.0 * (np.arange(len(SECONDS)) == 9000),
    "clicks": 1.0 * (np.arange(len(SECONDS)) % 2560 == 0),
    "fast clicks": 1.0 * (np.arange(len(SECONDS)) % 300 == 0),
    "offset": 0.5 + 0 * SECONDS,
    "full-scale offset": -1 + 0 * SECONDS,
    "Nyquist": (-1.0) ** np.arange(len(SECONDS)),
}
LEVELS = {
    "as recorded": lambda audio: audio,
    "peak-normalised": lambda audio: audio / np.abs(audio).max(),
    "overdriven": lambda audio: np.clip(4 * audio / np.abs(audio).max(), -1, 1),
    "50 dB down": lambda audio: audio * 10 ** (-50 / 20),
}


@pytest.fixture(params=[750, 3000])
def each_end(codec, request):
    """The lowest and the highest rate. Those between run the latter's code, with fewer values to reach."""
    return codec.at(request.param)


def decibels(audio):
    return 10 * np.log10(np.mean(np.square(np.asarray(audio, float))) + 1e-20)


def check_through_files(codec, audio, rate=24000):
    tokens = codec.encode(audio, rate)
    decoded = codec.decode(tokens).numpy()
    assert np.abs(decoded).max() <= 1
    assert decibels(decoded) < max(decibels(audio) + 3, -70)
    for container in ("WAV", "FLAC"):
        file = io.BytesIO()
        soundfile.write(file, decoded, 24000, "PCM_16", format=container)
        file.seek(0)
        assert torch.equal(codec.encode(soundfile.read(file, dtype="int16")[0]), tokens)


@pytest.mark.slow
@pytest.mark.parametrize("name", SIGNALS)
def test_signals_that_are_not_speech(each_end, name):
    check_through_files(each_end, SIGNALS[name])


def test_the_extra_values_rest_in_a_bare_tone_and_not_in_speech(codec, speech):
    resting = codec.at(3000).encode(SIGNALS["silence"])[20:, :1]
    in_tone, in_speech = ((codec.at(3000).encode(x)[20:] == resting).float().mean() for x in (0.2 * tone(392), speech))
    assert in_tone > 0.8 > 0.4 > in_speech


@pytest.mark.parametrize("level", LEVELS)
def test_the_bundled_sample(codec, speech, level):
    for bitrate in codec.bitrates:
        check_through_files(codec.at(bitrate), LEVELS[level](speech))


def test_telephone_speech_whose_upper_tiles_are_empty(codec, speech):
    narrow = soxr.resample(speech, 24000, 8000)
    for bitrate in codec.bitrates:
        check_through_files(codec.at(bitrate), narrow, 8000)


@pytest.mark.slow
@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("split", ["valid", "test", "test24k"])
def test_every_held_out_clip(codec, shared, split, level):
    paths = sorted((shared / "speech" / split).glob("*.flac"))
    assert paths
    for index, path in enumerate(paths):
        audio, rate = soundfile.read(path, dtype="float32")
        for bitrate in {750, codec.bitrates[(index + list(LEVELS).index(level)) % len(codec.bitrates)]}:
            check_through_files(codec.at(bitrate), LEVELS[level](audio), rate)


@pytest.mark.parametrize(
    ("clip", "down"),
    [("2277-149897-0023", 25), ("2277-149897-0023", 27), ("7850-281318-0001", 35), ("1988-24833-0004", 55)],
)
def test_faint_onsets_that_look_out_of_distribution(codec, shared, clip, down):
    audio, rate = soundfile.read(shared / "speech" / "valid" / f"{clip}.flac", dtype="float32")
    check_through_files(codec, audio * 10 ** (-down / 20), rate)


def test_a_codec_made_and_used_in_inference_mode_fits_hard_frames():
    with torch.inference_mode():
        check_through_files(lilac_codec.load(), SIGNALS["11000 Hz tone at 0.01"][:10000])


def test_decoded_silence_is_loud_enough_that_truncation_does_not_magnify_it(codec):
    steps = codec.decode(codec.encode(SIGNALS["silence"])).numpy() * 32768
    assert abs(np.corrcoef(steps, np.floor(steps) - steps)[0, 1]) < 0.05


def test_a_hundred_cycles_change_nothing(codec, speech):
    first = tokens = codec.encode(speech[24000:48000])
    for _ in range(100):
        tokens = codec.encode((codec.decode(tokens) * 32768).round().short())
    assert torch.equal(tokens, first)


def test_above_the_dither_a_change_of_gain_moves_little_but_the_level_token(codec, speech):
    speech = speech + 2e-3 * np.resize(NOISE, len(speech))  # the sample's high bands are as faint as the dither
    moved = codec.encode(speech) != codec.encode(speech * 10 ** (3 / 20))
    assert moved[0].float().mean() > 0.5
    assert moved[1:].float().mean() < 0.04


def test_a_constant_offset_does_not_disturb_speech(codec, speech):
    same = codec.encode(speech + 0.05) == codec.encode(speech)
    assert same[:, 10:-2].float().mean() > 0.99  # at the ends, the offset is a step


def test_a_frame_whose_pitch_is_a_little_uncertain_is_decoded_at_the_centre_of_its_bins(codec, speech):
    """Rounding then has the whole margin; with less, it has cost real speech a pitch token."""
    analysis, tokens = codec.model.analysis, codec.encode(speech / 4)
    with torch.inference_mode():
        spectrum = analysis.spectrum(codec.decode(tokens)[None], StreamState())
        z, features = analysis.coordinates(spectrum, StreamState())
        initial = codec.model.synthesis.prepared(codec.model.fill(to_values(tokens.T[None], 16), StreamState()))
    heard = heard_faintness(tile_faintness(analysis.split, initial), Slot(analysis, "faintness"), StreamState())
    risky = pitch_risk(heard, features.pitch_uncertainty)[0] > 1.01
    offsets = ((z[0] - analysis.fsq.unpaired(to_values(tokens.T, 16))) / analysis.fsq.step)[:, 1:3].abs()
    assert risky.any()
    assert offsets[risky & (tokens[2] % 15 > 0)].max() < 0.001
    assert offsets[~risky].max() > 0.2

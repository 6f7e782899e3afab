"""What the bundled model's decodes must and must not sound like."""

import numpy as np
import pytest
import soundfile
import soxr
from scipy import ndimage, signal

from lilac_codec.training.compact.examples import praat_pitch


@pytest.fixture(scope="module", params=[750, 3000])
def codec(codec, request):
    """The rates above 750 b/s share a decoder, which is not that of 750."""
    return codec.at(request.param)


def there_and_back(codec, audio):
    return codec.decode(codec.encode(audio)).numpy()[: len(audio)]


def read(path):
    return soxr.resample(*soundfile.read(path, dtype="float32"), 24000)


def top_band_decibels(audio):
    """The share of the power that lies above 9 kHz."""
    spectrum = np.abs(np.fft.rfft(audio)) ** 2
    return 10 * np.log10(spectrum[len(spectrum) * 3 // 4 :].sum() / spectrum.sum())


@pytest.fixture(scope="module")
def pairs(codec, shared):
    """Whole frames of validation clips, each with its decode."""
    clips = [read(path) for path in sorted((shared / "speech" / "valid").glob("*.flac"))[::3]]
    clips = [clip[: len(clip) // 2560 * 2560] for clip in clips]
    return [(clip, there_and_back(codec, clip)) for clip in clips]


def test_speech_stays_intelligible(pairs):
    from pesq import pesq
    from pystoi import stoi

    narrow = [[soxr.resample(audio, 24000, 16000) for audio in pair] for pair in pairs]
    assert np.mean([pesq(16000, *pair, "wb") for pair in narrow]) > 1.9
    assert np.mean([stoi(*pair, 16000) for pair in narrow]) > 0.87


def test_narrow_input_gains_no_top_band(codec, speech):
    assert top_band_decibels(there_and_back(codec, speech)) < -40


def test_full_band_input_keeps_its_top_band(codec, shared):
    audio = np.concatenate(
        [read(path) for path in sorted((shared / "speech" / "train" / "vctk").rglob("*.opus"))[::20]]
    )
    assert top_band_decibels(audio) > -40
    assert top_band_decibels(there_and_back(codec, audio)) == pytest.approx(top_band_decibels(audio), abs=5)


@pytest.mark.parametrize("level", [1e-3, 1e-2])
def test_room_noise_gains_no_buzz(codec, level):
    noise = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(96000))
    decoded = there_and_back(codec, (level * noise / noise.std()).astype(np.float32))
    assert (praat_pitch(decoded) > 0).mean() < 0.02


def test_pauses_and_fricatives_stay_unvoiced(pairs):
    original, decoded = (np.concatenate([praat_pitch(pair[side]) > 0 for pair in pairs]) for side in (0, 1))
    far_from_a_vowel = np.convolve(original, np.ones(5), "same") == 0
    assert decoded[far_from_a_vowel].mean() < 0.05


def clickiness(audio):
    """How far the highs at one place in the frame stand above those at the others."""
    highs = np.diff(audio, 2, prepend=[0, 0]) ** 2
    by_place = (highs / ndimage.uniform_filter1d(highs, 2560)).reshape(-1, 160, 16).mean((0, 2))
    return by_place.max() / np.median(by_place)


def test_frame_edges_do_not_click(pairs):
    decoded = np.concatenate([decoded for _, decoded in pairs])
    assert clickiness(decoded) < 1.6
    decoded[::2560] += 1e-3
    assert clickiness(decoded) > 1.6


def test_no_frame_bursts_above_its_original(pairs):
    original, decoded = (np.concatenate([pair[side] for pair in pairs]).reshape(-1, 2560).std(1) for side in (0, 1))
    assert 20 * np.log10((decoded + 3e-4) / (original + 3e-4)).max() < 6

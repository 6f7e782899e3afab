import numpy as np
import pytest
import soxr

from lilac_codec import Realignment, find_audio, read_audio, realign
from lilac_codec.editing.buffer import SampleBuffer
from lilac_codec.editing.realigning import realign_blocks

FRAME = 2560


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech).numpy()


@pytest.fixture(scope="module")
def decoded(codec, tokens):
    return in_16_bits(codec.decode(tokens).numpy())


def in_16_bits(audio):
    return (audio * 32768).round() / 32768


def original(tokens, found):
    """Which frames of `found` are frames of `tokens`, whole."""
    return (np.asarray(found).T[:, None] == tokens.T).all(-1).any(-1)


def offsets(report):
    return [span.offset for span in report.spans]


def test_untouched_audio_stays_as_it_is(codec, decoded):
    audio, report = realign(codec, decoded)
    assert np.array_equal(audio, decoded)
    assert [(span.start, span.frames, span.added) for span in report.spans] == [(0, len(decoded) // FRAME, 0)]


@pytest.mark.parametrize(("trimmed", "added"), [(1, 1), (1000, 1000), (2000, -560)])
def test_a_trimmed_start_is_found_from_a_second_and_a_half(codec, tokens, decoded, trimmed, added):
    audio, report = realign(codec, decoded[8 * FRAME + trimmed :][:36000])
    assert (offsets(report), report.as_dict()["added_samples"]) == ([FRAME - trimmed], added)
    assert original(tokens, codec.encode(audio))[3:-1].all()
    assert abs(audio[0]) < 1e-4


def test_a_grid_far_from_the_middle_of_its_plateau(codec, shared):
    tokens = codec.encode(*read_audio(find_audio(shared / "speech/valid")[3]))
    _, report = realign(codec, in_16_bits(codec.decode(tokens).numpy())[40_741:])
    assert offsets(report) == [-40_741 % FRAME]


@pytest.mark.parametrize("cut", [30, 1280, 5000, 2 * FRAME])
def test_a_cut_costs_a_few_frames_and_the_report_places_the_rest(codec, tokens, decoded, cut):
    at = 30 * FRAME + 777
    audio, report = realign(codec, np.delete(decoded, slice(at, at + cut)))
    found = codec.encode(audio).numpy()
    assert set(offsets(report)) == {0, -cut % FRAME}
    assert len(audio) - (len(decoded) - cut) == sum(span.added for span in report.spans) == (cut + 1280) % FRAME - 1280
    assert (~original(tokens, found)).sum() <= 5
    assert report.spans[-1].first_frame + report.spans[-1].frames == found.shape[1]
    assert (found[:, -25:] == tokens[:, -25:]).all()


@pytest.mark.parametrize("rate", [44100, 48000])
def test_a_cut_between_two_samples(codec, tokens, decoded, rate):
    edited = np.delete(in_16_bits(soxr.resample(decoded, 24000, rate)), slice(3 * rate, 3 * rate + 3001))
    audio, report = realign(codec, edited, rate)
    assert offsets(report) == pytest.approx([0, -3001 * 24000 / rate % FRAME], abs=0.15)
    assert (~original(tokens, codec.encode(audio))).sum() <= 6


def test_new_material_and_joins_in_blocks_of_any_size(codec, speech, tokens, decoded):
    new = speech[::-1][:50_000]
    edited = np.concatenate([new, decoded[5000:70_000], new[:9000], decoded[90_000:150_000], decoded[333:60_000]])
    audio, report = realign(codec, edited)
    assert offsets(report) == [45_000 % FRAME, 34_000 % FRAME, 183_667 % FRAME]
    found = codec.encode(audio).numpy()
    assert (found[:, :15] == codec.encode(edited).numpy()[:, :15]).all()
    assert original(tokens, found).sum() >= (len(edited) - 59_000) // FRAME - 12
    blocks = realign_blocks(codec, np.array_split(edited, 301), again := Realignment())
    assert np.array_equal(np.concatenate(list(blocks)), audio)
    assert again == report


@pytest.mark.parametrize("length", [12_001, 13_500])
def test_a_seam_makes_no_click(codec, decoded, length):
    hum, at = 0.5 * np.sin(np.arange(length) / 40), 30 * FRAME
    audio, report = realign(codec, np.concatenate([decoded[:at], hum, decoded[at:]]))
    assert report.spans[-1].added == -((length + 1280) % FRAME - 1280)
    bends = np.diff(audio[at + 20 : at + length + int(report.spans[-1].added) - 20], 2)
    assert np.abs(bends).max() < 2 * np.abs(np.diff(hum, 2)).max()


@pytest.mark.slow
def test_a_span_long_after_the_start_is_found_whole_while_little_is_held(codec, speech, decoded, monkeypatch):
    held, read = [], SampleBuffer.read
    monkeypatch.setattr(SampleBuffer, "read", lambda self, *span: held.append(len(self._samples)) or read(self, *span))
    new = np.tile(speech, 6)[: 330 * FRAME + 99]
    edited = np.concatenate([new, np.tile(decoded, 6), new[:50_000]])
    list(realign_blocks(codec, np.array_split(edited, 200), report := Realignment()))
    assert set(offsets(report)) == {99}
    assert report.spans[0].start * 24000 <= len(new) + 3 * FRAME
    assert max(held) < 300 * FRAME < len(edited) / 2


def never_decoded(speech):
    time = np.arange(60_000) / 24000
    return {
        "speech": speech,
        "silence": 0 * time,
        "tone": 0.3 * np.sin(2 * np.pi * 1000 * time),
        "buzz": 0.1 * (time * 150 % 1),
        "noise": np.random.default_rng(0).normal(0, 0.1, len(time)),
        "short": speech[:100],
        "empty": speech[:0],
    }


@pytest.mark.parametrize("name", ["speech", "silence", "tone", "buzz", "noise", "short", "empty"])
def test_what_was_never_decoded_passes_unchanged(codec, speech, name):
    given = never_decoded(speech)[name].astype(np.float32)
    audio, report = realign(codec, given)
    assert np.array_equal(audio, given)
    assert report == Realignment([], len(given), len(given))


@pytest.mark.slow
def test_forty_seconds_with_two_cuts(codec, shared):
    clips = [read_audio(path)[0] for path in find_audio(shared / "speech/valid")[:10]]
    tokens = codec.encode(np.concatenate(clips)[: 40 * 16000], 16000).numpy()
    saved = in_16_bits(soxr.resample(codec.decode(tokens).numpy(), 24000, 44100))
    audio, _ = realign(codec, np.delete(saved, np.r_[500_000:512_345, 1_200_000:1_230_001]), 44100)
    assert original(tokens, codec.encode(audio)).mean() >= 0.95

import numpy as np
import parselmouth
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import Cut, EditError, Gain, Mute, Pause, Pitch, edit_tokens, join_tokens, load

PERIOD = 2560 / 24000


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[: 60 * 2560]).numpy()


@pytest.fixture(scope="module")
def decoded(codec, tokens):
    return codec.decode(tokens).numpy()


@pytest.fixture(scope="module")
def light():
    """Faint frames decode several times as fast on ONNX Runtime."""
    return load(runtime="onnx")


def pitch_track(audio):
    return parselmouth.Sound(audio.astype(float), 24000).to_pitch(0.01).selected_array["frequency"]


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 59), st.integers(1, 9)), max_size=5))
def test_cuts_and_pauses_in_any_order_refer_to_the_input(codec, tokens, wishes):
    edits, frames, pauses = [], [[frame] for frame in tokens.T.tolist()], [0] * 60
    for is_cut, at, count in wishes:
        if is_cut:
            edits.append(Cut(at * PERIOD, min(at + count, 60) * PERIOD))
            frames[at : at + count] = [[] for _ in frames[at : at + count]]
        else:
            edits.append(Pause(at * PERIOD, count * PERIOD))
            pauses[at] += count
    edited = edit_tokens(codec, tokens, edits)
    expected = [frame for at in range(60) for frame in pauses[at] * codec.silence.T.tolist() + frames[at]]
    assert edited.tokens.T.tolist() == expected
    assert (edited.notes, edited.warnings, edited.samples) == ((), (), len(expected) * 2560)


def test_gain_is_as_asked_and_moves_the_level_alone(codec, tokens, decoded):
    edited = edit_tokens(codec, tokens, [Gain(-6)]).tokens
    assert (edited[1:] == tokens[1:]).all()
    assert 20 * np.log10(codec.decode(edited).numpy().std() / decoded.std()) == pytest.approx(-6, abs=1.5)


@pytest.mark.parametrize("cents", [200, -200])
def test_praat_hears_the_pitch_that_was_asked(codec, tokens, decoded, cents):
    edited = edit_tokens(codec, tokens, [Pitch(cents)]).tokens
    audio = codec.decode(edited).numpy()
    before, after = pitch_track(decoded), pitch_track(audio)
    voiced = (before > 0) & (after > 0)
    assert voiced.sum() > 0.6 * (before > 0).sum()
    assert np.median(1200 * np.log2(after[voiced] / before[voiced])) == pytest.approx(cents, abs=25)
    assert (codec.encode(audio).numpy() == edited).all()


def test_spans_add_up_and_leave_the_rest(codec, tokens):
    before = tokens.copy()
    edits = [Gain(-3, 10 * PERIOD, 20 * PERIOD), Gain(-3, 10 * PERIOD, 20 * PERIOD), Pitch(300, 40 * PERIOD)]
    expected = tokens.copy()
    expected[:, 10:20] = edit_tokens(codec, tokens, [Gain(-6)]).tokens[:, 10:20]
    expected[:, 40:] = edit_tokens(codec, tokens, [Pitch(300)]).tokens[:, 40:]
    assert (edit_tokens(codec, tokens, edits).tokens == expected).all()
    assert (tokens == before).all()


def test_silence_stays_silence(codec):
    silence = np.tile(codec.silence, 4)
    assert (edit_tokens(codec, silence, [Gain(20), Pitch(500)]).tokens == silence).all()


@pytest.mark.parametrize("edit", [Gain(15), Gain(-45), Pitch(4000), Pitch(-1e300)])
def test_the_end_of_a_range_is_reported(light, tokens, edit):
    edited = edit_tokens(light, tokens[:, :20], [edit])
    assert "hit the end of its range" in edited.warnings[0]
    assert 0 <= edited.tokens.min() <= edited.tokens.max() <= 15


@pytest.mark.parametrize(
    ("edits", "remedy"),
    [
        ([Gain(-100)], "--mute"),
        ([Gain(-40), Gain(-40, 1, 2)], "--mute"),
        ([Gain(-1e300)], "--mute"),
        ([Gain(40)], "less$"),
    ],
)
def test_a_gain_that_the_level_cannot_come_near_is_refused(codec, tokens, edits, remedy):
    with pytest.raises(EditError, match=f"the level token can change this speech by .*{remedy}"):
        edit_tokens(codec, tokens, edits)


@pytest.mark.parametrize("steps", [[-40], [-25], pytest.param([-6] * 5, marks=pytest.mark.slow)], ids=str)
def test_speech_that_was_made_faint_survives_16_bits(light, tokens, steps):
    edited = tokens = tokens[:, 5:35]
    for decibels in steps:
        edited = edit_tokens(light, edited, [Gain(decibels)]).tokens
    audio = light.decode(edited, seed=3)
    assert (light.encode(np.rint(audio * 2**15).astype(np.int16)) == edited).all()
    measured = 20 * np.log10(audio.std() / light.decode(tokens).std())
    assert measured == pytest.approx(sum(steps), abs=2 * len(steps))  # each step is rounded to a token


def test_a_faint_span_leaves_the_rest_across_a_long_clip(light, tokens):
    tokens = np.tile(tokens, 2)
    edited = edit_tokens(light, tokens, [Gain(-30, 88 * PERIOD, 104 * PERIOD)]).tokens
    assert np.flatnonzero((edited != tokens).any(0)).tolist() == list(range(88, 104))
    assert (light.encode(np.rint(light.decode(edited) * 2**15).astype(np.int16)) == edited).all()


def test_muting_silences_every_frame_that_the_span_touches(codec, tokens):
    edited = edit_tokens(codec, tokens, [Mute(9.9 * PERIOD, 19.1 * PERIOD), Mute(5.333), Gain(6, 10 * PERIOD, 2)])
    expected = tokens.copy()
    expected[:, 9:20] = expected[:, 50:] = codec.silence
    assert (edited.tokens == expected).all()
    assert codec.decode(edited.tokens)[9 * 2560 + 160 : 20 * 2560 - 160].std() < 10 ** (-70 / 20)


def test_a_result_beyond_the_limits_is_refused_before_it_is_made(codec, tokens, monkeypatch):
    with pytest.raises(EditError, match="beyond the limit of 72 hours"):
        edit_tokens(codec, tokens, [Pause(0, 3600)] * 100_000)  # 500 GB
    monkeypatch.setattr("lilac_codec.bitstream.tokens.MAX_SECONDS", 10)
    with pytest.raises(EditError, match="the joined clip: is too long"):
        join_tokens(codec, [tokens, tokens])
    assert join_tokens(codec, [tokens, tokens], limits=False).shape == (20, 120)
    assert edit_tokens(codec, tokens, [Pause(0, 6.4)], limits=False).tokens.shape == (20, 120)


def test_a_change_too_small_is_reported(codec, tokens):
    assert ["changed no token" in line for line in edit_tokens(codec, tokens, [Gain(0.5), Pitch(9)]).warnings] == [1, 1]


def test_the_true_length_follows_the_last_frame(codec, tokens):
    samples = 59 * 2560 + 100
    assert edit_tokens(codec, tokens, [Cut(0, PERIOD)], samples=samples).samples == samples - 2560
    assert edit_tokens(codec, tokens, [Cut(50 * PERIOD, samples / 24000)], samples=samples).samples == 50 * 2560
    assert edit_tokens(codec, tokens, [Pause(samples / 24000, PERIOD)], samples=samples).samples == 61 * 2560


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (Cut(2, 1), "reversed"),
        (Cut(-1, 1), "outside the clip"),
        (Gain(1, 5, 6.5), "outside the clip"),
        (Pause(7, 1), "outside the clip"),
        (Cut(1.05, 1.06), "both ends round"),
        (Cut(0), "leave nothing"),
        (Pause(1, 0), "cannot last"),
        (Pause(1, 1e9), "cannot last"),
        (Pitch(float("nan")), "not finite"),
        (Cut(float("nan")), "not finite"),
        ((1, 2), "is no edit"),
    ],
)
def test_an_edit_that_does_not_fit_is_refused(codec, tokens, edit, cause):
    with pytest.raises(EditError, match=cause):
        edit_tokens(codec, tokens, [edit])


def test_joining(codec, tokens):
    assert (join_tokens(codec, [tokens[:, :7], tokens[:, 7:7], tokens[:, 7:].tolist()]) == tokens).all()


@pytest.fixture(scope="module")
def top(light, speech):
    """Three seconds at 3,000 b/s."""
    return light.at(3000).encode(speech[12_800 : 12_800 + 28 * 2560])


@pytest.mark.parametrize("count", [28, 80])
@pytest.mark.parametrize(
    "edits", [[Cut(0.5, 1), Pause(1.5, 0.3), Mute(2, 2.2)], [Gain(6), Pitch(400)], [Gain(-40)]], ids=str
)
def test_edits_keep_a_higher_rate_and_survive_16_bits(light, top, count, edits):
    edited = edit_tokens(light, top[:count], edits).tokens
    assert len(edited) == count
    audio = np.rint(light.decode(edited, seed=3) * 2**15).astype(np.int16)
    assert np.array_equal(light.of(count).encode(audio), edited)


def test_gain_and_pitch_are_heard_at_the_highest_rate(light, top):
    before, after = light.decode(top), light.decode(edit_tokens(light, top, [Gain(-10), Pitch(300)]).tokens)
    assert 20 * np.log10(after.std() / before.std()) == pytest.approx(-10, abs=1.5)
    was, now = pitch_track(before), pitch_track(after)
    voiced = (was > 0) & (now > 0)
    assert np.median(1200 * np.log2(now[voiced] / was[voiced])) == pytest.approx(300, abs=33)


def test_only_clips_of_one_rate_are_joined(light, top):
    assert np.array_equal(join_tokens(light, [top[:40], top[:40]]), np.tile(top[:40], 2))
    with pytest.raises(EditError, match=r"80 and 28 tokens a frame.*\[:28\]"):
        join_tokens(light, [top, top[:28]])

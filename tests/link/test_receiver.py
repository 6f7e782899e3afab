"""The jitter buffer, with its default settings unless a test names others."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from lilac_codec import PacketReceiver, PacketSender, StreamError

from .simulation import CONCEALED, PERIOD, QUIET, SILENCE, SPEECH, Names, jittered, named, received, sent, talk

SEEDS = st.integers(0, 2**32)


def run(first, count):
    return list(range(first, first + count))


def interruptions(call):
    """The estimated frames before the last that was sent."""
    return int((call.names[: np.flatnonzero(call.names > 0)[-1]] == CONCEALED).sum())


def in_blocks(frames, seconds):
    """When an encoder that is fed blocks of so many seconds gives each frame."""
    return np.ceil((PERIOD * np.arange(1, frames + 1) + 0.013) / seconds) * seconds


@pytest.mark.parametrize(("frames", "repeat", "jitter"), [(1, 0, 0.06), (1, 0, 0.01), (1, 3, 0.06), (5, 2, 0.06)])
def test_a_perfect_link_plays_each_frame_once_after_the_stated_delay(frames, repeat, jitter):
    call = received(sent(named(talk(203)), end=True, frames=frames, repeat=repeat), jitter=jitter, every=0.005, after=1)
    assert call.names.tolist() == run(1, 203)
    assert call.receiver.ended
    assert call.delays()[1][1:] == pytest.approx(jitter + (frames - 1 + repeat) * PERIOD, abs=0.006)


@pytest.mark.parametrize("block", [1024, 1280, 1600, 1690, 1720, 2048, 3200, 3400, 4000, 4096])
@pytest.mark.parametrize("levels", [187, talk(187)], ids=["no pauses", "pauses"])
def test_a_microphones_blocks_lose_no_speech(block, levels):
    tokens = named(levels)
    call = received(sent(tokens, in_blocks(187, block / 16000), end=True))
    assert set(call.heard) >= set(np.flatnonzero(tokens[0] == SPEECH) + 1)
    assert call.counts.late == call.counts.concealed == 0
    assert interruptions(call) + call.counts.skipped <= 2


@settings(max_examples=8)
@given(SEEDS)
@example(33629)  # the quickest of the recent packets happens to be slow
def test_forty_milliseconds_of_jitter_cost_nothing(seed):
    call = received(jittered(sent(named(talk(186)), in_blocks(186, 0.02), end=True), 0.04, seed))
    assert call.names.tolist() == run(1, 186)


@settings(max_examples=8)
@given(SEEDS, st.floats(0.1, 0.4))
def test_more_jitter_is_learned_and_given_back_in_pauses(seed, jitter):
    tokens = named(talk(800))
    packets = sent(tokens, end=True)
    call = received(jittered(packets[:300], jitter, seed) + packets[300:], every=0.05)
    assert len(set(np.flatnonzero(tokens[0] == SPEECH) + 1) - set(call.heard)) <= 4
    assert interruptions(call) <= 8
    assert call.delays()[1][-20:].max() < 0.06 + 2 * PERIOD


@given(st.lists(st.tuples(st.floats(0, 70), st.integers(2, 60)), min_size=2, max_size=5), st.sampled_from([1, 3, 1e6]))
def test_talk_spurts_and_bursts_are_played_whole(spurts, speed):
    times = [0.0, PERIOD]
    for pause, frames in spurts:
        times += list(times[-1] + pause + PERIOD / speed * np.arange(1, frames + 1))
    call = received(sent(named(len(times)), times, end=True), every=0.1, after=30)
    assert call.heard == run(1, len(times))
    assert np.isfinite(call.times).all()
    assert call.counts.late == call.counts.concealed == 0


@pytest.mark.parametrize("speed", [1.2, 3, 1e6])
def test_speech_that_comes_faster_than_it_is_spoken_keeps_its_pauses(speed):
    call = received(sent(named(talk(1200)), np.arange(1200) * PERIOD / speed, end=True), every=0.1, after=130)
    assert call.names.tolist() == run(1, 1200)


def test_a_sender_that_begins_with_a_lead_loses_no_speech():
    call = received(sent(named(300), (np.arange(300) - 15).clip(0) * PERIOD, end=True), after=3)
    assert call.names.tolist() == run(1, 300)


@pytest.mark.parametrize("frames", [1, 4])
def test_an_announced_pause_is_silent_and_the_next_spurt_is_prompt(frames):
    sender, packets = PacketSender(Names(), frames), []
    for start, first in [(0, 1), (3, 11), (100, 21)]:
        packets += [(start + n * PERIOD, each) for n in range(10) for each in sender.push(named(1, first + n))]
        packets += [(start + 9 * PERIOD, each) for each in sender.pause()]
    call = received(packets)
    assert call.heard == run(1, 30)
    assert set(call.names[call.names <= 0]) == {SILENCE}
    assert call.times[call.names == 11] < 3.1 + frames * PERIOD
    assert call.times[call.names == 21] < 100.1 + frames * PERIOD


@pytest.mark.parametrize("end", [False, True])
@pytest.mark.parametrize("pause", [0, 0.3, 2, 100])
@pytest.mark.parametrize("streams", [(None, None), (7, 7)])
def test_a_restarted_sender_plays_at_once(end, pause, streams):
    start = 100 * PERIOD + pause
    old, new = sent(named(100), end=end, stream=streams[0]), sent(named(30, 1001), start=start, stream=streams[1])
    call = received(jittered(old + new, 0.03))
    assert call.heard == run(1, 100) + run(1001, 30)
    assert call.times[call.names == 1001] < start + 0.1 + 2 * PERIOD
    assert call.counts.foreign == call.counts.duplicate - end == 0


@given(st.floats(-20, 12), st.sampled_from([0, 1, 40, 959, 960]), st.integers(0, 2))
def test_a_stray_packet_is_ignored(moment, number, repeat):
    stray = sent(named(960, 5001), end=True, repeat=repeat)[number][1]
    times = np.arange(60) * PERIOD + 4 * (np.arange(60) >= 30)  # with a pause for it to fall into
    ours = sent(named(60), times, end=True)
    call = received([*ours, (moment, stray), (moment + 0.01, stray)])
    assert call.heard == run(1, 60)
    assert call.counts.foreign == 2
    assert call.times[call.names == 60] < times[-1] + 0.1 + PERIOD


def test_a_stray_packet_with_the_same_streams_number_is_ignored():
    stray = sent(named(400, 5001), stream=3)[-1][1]
    call = received([*sent(named(450), end=True, stream=3), (1, stray)], every=0.1)
    assert call.names.tolist() == run(1, 450)
    assert call.counts.foreign == 1


@given(SEEDS, st.floats(0, 3), st.booleans())
def test_of_two_senders_one_is_followed_and_the_other_counted(seed, lag, dtx):
    ours, theirs = sent(named(talk(150)), dtx=dtx), sent(named(100, 1001), start=0.05 + lag * (not dtx))
    kept = [each for n, each in enumerate(ours) if n < 40 or n % 20 > 2]
    call = received(jittered(kept + theirs, 0.04, seed))
    assert max(call.heard) <= 150
    assert len(set(call.heard)) >= len(kept) - call.counts.skipped > 100
    assert call.counts.foreign == 100


def test_the_other_sender_is_followed_once_the_first_has_ended():
    call = received(sent(named(30), end=True) + sent(named(100, 1001), start=0.05))
    assert call.heard[:30] == run(1, 30)
    assert call.heard[30:] == run(1001 + call.counts.foreign, 100 - call.counts.foreign)
    assert 28 <= call.counts.foreign <= 32


@given(SEEDS, st.floats(1.2, 12), st.sampled_from([0, 0.04]), st.sampled_from(["none", "sent", "dtx"]))
def test_the_delay_of_stalls_is_given_back_within_ten_seconds(seed, apart, jitter, pauses):
    starts = 1 + apart * np.arange(4)
    frames = round((starts[-1] + 14) / PERIOD)
    tokens, times = named(frames if pauses == "none" else talk(frames)), PERIOD * np.arange(frames)
    for start in starts:
        times[(times >= start) & (times < start + 1)] = start + 1
    call = received(jittered(sent(tokens, times, end=True, dtx=pauses == "dtx"), jitter, seed))
    left, delays = call.delays()
    assert delays.max() > 0.9
    late = (left + delays > starts[-1] + 11) & (tokens[0, np.array(call.heard) - 1] == SPEECH)
    assert delays[late].max() < 0.3 + PERIOD * (pauses == "dtx")
    assert call.counts.late == 0
    assert call.counts.skipped <= call.counts.inserted <= 4 * 11


def test_a_stall_is_given_back_in_pauses_where_there_are_any():
    tokens, times = named(talk(200)), PERIOD * np.arange(200)
    times[30:40] = times[39]
    call = received(sent(tokens, times, end=True))
    assert set(call.heard) >= set(np.flatnonzero(tokens[0] == SPEECH) + 1)
    assert call.delays()[1][-1] < 0.06 + PERIOD + 0.02


@pytest.fixture(scope="module")
def long_call():
    return [packet for _, packet in sent(named(2200))]


@pytest.mark.parametrize("lost", [20, 100, 490, 520, 1000, 1008, 1020, 2016])
def test_it_plays_on_after_an_outage_of_any_length(long_call, lost):
    call = received([(n * PERIOD, long_call[n]) for n in [*range(30), *range(30 + lost, 60 + lost)]], every=0.1)
    assert call.heard == run(1, 30) + run(31 + lost, 30)
    assert call.delays()[1].max() < 0.3


@pytest.mark.parametrize("pulled", [False, True])
def test_an_outage_of_an_hour_is_not_played_as_silence(long_call, pulled):
    receiver, resumed = PacketReceiver(Names()), 30 + 33750 % 1008
    for n in range(30):
        receiver.push(long_call[n], n * PERIOD)
    names = list(receiver.pull(3600)) if pulled else []
    for n in range(30):
        receiver.push(long_call[resumed + n], (33780 + n) * PERIOD)
        names += list(receiver.pull((33780.9 + n) * PERIOD))
    assert names == run(1, 30) + [CONCEALED] * 30 + run(resumed + 1, 30)


@pytest.mark.parametrize("drift", [-1e-4, 1e-4])
@pytest.mark.parametrize("pauses", [True, False])
def test_clocks_that_drift_apart_keep_the_delay(drift, pauses):
    frames = 4000 if pauses else 2000
    drift *= 34000 / frames  # an hour's worth, 0.36 s, in a shorter call
    times = np.arange(frames) * PERIOD * (1 + drift)
    call = received(sent(named(talk(frames) if pauses else frames), times, end=True), every=0.05)
    assert (call.times - times[call.names - 1])[call.names > 0].max() < 0.06 + 3 * PERIOD + 0.05
    assert call.counts.late == call.counts.concealed == 0
    assert 1 <= call.counts.inserted + call.counts.skipped <= 4
    assert interruptions(call) <= (0 if pauses else 4)


def test_what_is_lost_or_overtaken_is_concealed_in_its_place():
    packets = [
        (at + 0.3 * (n == 15), each) for n, (at, each) in enumerate(sent(named(24), end=True)) if n not in (0, 7)
    ]
    call = received(packets, start=0)
    assert call.names.tolist() == [CONCEALED if n in (0, 7, 15) else n + 1 for n in range(24)]
    assert (call.counts.late, call.counts.concealed, call.counts.frames) == (1, 3, 24)


def test_repeats_mend_as_many_losses_in_a_row_from_the_first_packet_on():
    packets = [each for n, each in enumerate(sent(named(24), end=True, repeat=2)) if n not in (0, 4, 5, 10, 11, 12)]
    assert received(packets).names.tolist() == [CONCEALED if n == 10 else n + 1 for n in range(24)]


@pytest.mark.parametrize(("frames", "repeat"), [(1, 0), (5, 2)])
def test_reordered_and_doubled_packets_play_once_in_order(frames, repeat):
    packets = sent(named(40), end=True, frames=frames, repeat=repeat)
    call = received(jittered(2 * packets, 0.7), jitter=0.7)
    assert call.names.tolist() == run(1, 40)
    assert call.counts.duplicate >= len(packets)


@pytest.mark.parametrize(("start", "first"), [(None, 1001), (1030, 1031)])
def test_joining_late_and_the_wrap_of_sequence_numbers(long_call, start, first):
    call = received([(n * PERIOD, long_call[n]) for n in range(1000, 1060)], start=start, after=0)
    assert call.names.tolist() == list(range(first, 1061))


def test_a_route_that_has_become_slower_loses_nothing():
    call = received(sent(named(60), np.arange(60) * PERIOD + 0.4 * (np.arange(60) >= 8), end=True))
    assert call.heard == run(1, 60)
    assert interruptions(call) <= 5


@pytest.mark.parametrize("frames", [1, 3])
def test_a_lone_packet_is_played_if_it_is_all_there_was(frames):
    assert received(sent(named(frames), frames=frames), after=0).names.tolist() == run(1, frames)


@given(SEEDS, st.integers(1, 6), st.integers(0, 3), st.booleans(), st.floats(0, 0.6), st.floats(0, 2))
def test_fuzz_any_schedule_plays_frames_in_order_and_accounts_for_them(seed, frames, repeat, dtx, loss, jitter):
    random = np.random.default_rng(seed)
    tokens = named(np.repeat(random.choice([QUIET, SPEECH], 30), random.integers(1, 16, 30)))
    steps = random.choice([0, PERIOD, 0.5, 6], tokens.shape[1], p=[0.2, 0.76, 0.03, 0.01])
    packets = sent(tokens, steps.cumsum(), end=True, frames=frames, repeat=repeat, dtx=dtx)
    arrivals = [each for each in 2 * packets if random.random() > loss] + packets[:1]
    call = received(jittered(arrivals, jitter, seed), every=random.uniform(0.02, 0.3))
    heard, counts = np.array(call.heard), call.counts
    assert (np.diff(heard) >= 0).all()
    assert (tokens[0, heard[1:][np.diff(heard) == 0] - 1] == QUIET).all()  # only a pause is ever played twice
    assert (call.names == CONCEALED).sum() <= counts.concealed + counts.inserted
    assert (counts.frames, counts.packets, counts.invalid) == (len(call.names), len(arrivals), 0)


def test_bad_settings_and_times_are_refused():
    for options in [{"jitter": float("nan")}, {"jitter": -1}, {"start": -1}, {"start": 0.5}]:
        with pytest.raises(StreamError, match=f"{next(iter(options))} is"):
            PacketReceiver(Names(), **options)
    with pytest.raises(StreamError, match="now is inf"):
        PacketReceiver(Names()).pull(float("inf"))

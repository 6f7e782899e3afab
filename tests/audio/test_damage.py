"""Time is kept: damage costs its own span, which becomes silence, with one warning that gives the first place."""

import io
import re
import signal
import subprocess
import sys
from contextlib import suppress

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lilac_codec import AudioError, read_audio

from .ogg_pages import pages

CHECKED = ["a.flac", "piped.flac", "a.opus", "flac.oga", "a.webm", "piped.webm"]
FRAMED = ["a.mp3", "piped.mp3", "a.mp2", "a.m4a", "a.flv", "a.ts"]


def place(heard):
    (warning,) = heard.warnings
    found = re.fullmatch(r"damaged or missing audio at ([\d.]+) to ([\d.]+) s; silence stands in for it", warning)
    assert found, warning
    return float(found[1]), float(found[2])


def assert_time_is_kept(heard, whole):
    """The last half second is where it was, and the span that the warning names is silent."""
    start, end = place(heard)
    assert heard.seconds == pytest.approx(whole.seconds, abs=0.002)
    assert not heard.audio[round((start + 0.01) * heard.rate) : round((end - 0.01) * heard.rate)].any()
    stop = min(len(heard.audio), len(whole.audio))
    ours, theirs = (each.audio[stop - heard.rate // 2 : stop] for each in (heard, whole))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9
    return start, end


@pytest.mark.parametrize(
    ("name", "harm"),
    [(name, "zeroed") for name in CHECKED + FRAMED]
    + [(name, harm) for name in CHECKED for harm in ("overwritten", "lost")]
    + [("a.mp3", "overwritten")],
)
def test_damage_costs_its_own_span(made, hear, name, harm):
    data, size = made(name), 1000 if name == "a.mp2" else 752
    middle = len(data) * 2 // 5
    filler = {"zeroed": bytes(size), "overwritten": np.random.default_rng(0).bytes(size), "lost": b""}[harm]
    heard = hear(data[:middle] + filler + data[middle + size :])
    start, end = assert_time_is_kept(heard, hear(data))
    assert 0.5 < start < end < min(start + (1 if name.endswith("webm") else 0.5), 2.1)  # the rest of a cluster


@pytest.mark.parametrize(
    ("name", "harm"),
    [
        ("a.ogg", "zeroed"),
        ("vorbis.webm", "overwritten"),
        ("stereo.mp3", "lost"),
        ("a.amr", "zeroed"),
        ("a.aac", "zeroed"),
    ],
)
def test_damage_that_costs_more_is_warned_of(made, hear, name, harm):
    """Vorbis loses a few milliseconds, lost bytes leave no trace of their time, and a cluster may be the last."""
    data = made(name)
    middle = len(data) * 2 // 5
    filler = {"zeroed": bytes(752), "overwritten": np.random.default_rng(0).bytes(752), "lost": b""}[harm]
    heard = hear(data[:middle] + filler + data[middle + 752 :])
    assert "damaged" in heard.warnings[0]
    assert 2.75 < heard.seconds < 3.25 or "cut off" in heard.warnings[-1]
    np.testing.assert_array_equal(heard.audio[:4000], hear(data).audio[:4000])


@pytest.mark.parametrize("name", ["a.flac", "a.opus", "flac.oga"])
def test_one_bad_byte_is_found_by_the_checksum(made, hear, name):
    data = bytearray(made(name))
    data[len(data) // 2] ^= 0x10
    assert_time_is_kept(hear(bytes(data)), hear(made(name)))


@pytest.mark.parametrize("name", ["a.flac", "a.opus"])
@pytest.mark.parametrize("share", [0.02, 0.15, 0.25, 0.7])
def test_damage_anywhere_leaves_a_later_part_in_its_place(made, hear, name, share):
    data = bytearray(made(name))
    first = data.index(b"\xff\xf8") if name == "a.flac" else [found.start() for found in re.finditer(b"OggS", data)][2]
    data[first + round(share * (len(data) - first))] ^= 0x10
    assert_time_is_kept(hear(bytes(data) + made(name)), hear(made(name) * 2))


@pytest.mark.parametrize("codec", ["pcm_s16le", "libmp3lame", "aac"])
def test_a_broken_avi_chunk_costs_nothing_or_is_warned_of(made, hear, codec):
    data = made("a.avi", "-c:a", codec)
    whole, chunk = hear(data), data.index(b"00wb", len(data) // 2)
    assert whole.warnings == []
    heard = hear(data[:chunk] + bytes(len(data) // 4) + data[chunk + len(data) // 4 :])
    assert heard.warnings or heard.seconds == whole.seconds


def test_what_follows_a_broken_fragment_header_is_not_left_out_in_silence(made, hear):
    data = made("a.mp4", "-frag_duration", 500_000, "-movflags", "empty_moov")
    third = [found.start() - 4 for found in re.finditer(b"moof", data)][2]
    assert hear(data).warnings == []
    (warning,) = hear(data[:third] + bytes(8) + data[third + 8 :]).warnings
    assert re.fullmatch(r"[\d,]+ bytes at 1\.\d s are no audio that can be read, and were left out", warning)


def remux(data, name, change):
    """The same packets at the times that `change` gives for theirs, in seconds; None drops one."""
    file, lenient = io.BytesIO(), {"strict": "experimental"}  # older PyAV opens an encoder even to copy
    with av.open(io.BytesIO(data)) as source, av.open(file, "w", format=name, options=lenient) as target:
        track = source.streams.audio[0]
        copy = getattr(target, "add_stream_from_template", lambda track: target.add_stream(template=track))(track)
        for packet in source.demux(track):
            if packet.size and (time := change(float(packet.pts * packet.time_base))) is not None:
                packet.pts = packet.dts = round(time / packet.time_base)
                packet.stream = copy
                target.mux(packet)
    return file.getvalue()


@pytest.mark.parametrize("span", [0.03, 0.9])
@pytest.mark.parametrize(
    ("name", "muxer"),
    [("a.webm", "webm"), ("a.m4a", "matroska"), ("a.m4a", "mp4"), ("a.m4a", "flv"), ("a.ts", "mpegts")],
)
def test_missing_packets_become_silence(made, hear, name, muxer, span):
    first = 2.4 if name == "a.ts" else 1.0  # its clock starts at 1.4 s
    whole = hear(remux(made(name), muxer, lambda time: time))
    heard = hear(remux(made(name), muxer, lambda time: None if first <= time < first + span + 0.015 else time))
    start, end = assert_time_is_kept(heard, whole)
    assert (start, end - start) == (pytest.approx(1.05, abs=0.1), pytest.approx(span, abs=0.06))


@pytest.mark.parametrize(("name", "muxer"), [("a.opus", "opus"), ("a.ogg", "ogg"), ("a.flac", "flac")])
def test_missing_packets_keep_the_length_where_only_a_page_or_frame_tells_the_time(
    made, hear, ffmpeg, tmp_path, name, muxer
):
    (tmp_path / name).write_bytes(made(name))
    drop = ["-c", "copy", "-bsf:a", r"noise=amount=0:drop=between(pts*tb\,1.1\,2)"]
    heard = hear(ffmpeg("-i", tmp_path / name, *drop, "-f", muxer, "-"))
    start, end = place(heard)
    assert (heard.seconds, end - start) == (pytest.approx(3, abs=0.03), pytest.approx(0.9, abs=0.1))


@pytest.mark.parametrize(
    "change",
    [
        lambda time: time + 0.009 * np.sin(1000 * time) ** 2,
        lambda time: time * 1.005,
        lambda time: time * 0.99,
        lambda time: time + 100,
        lambda time: max(time, 1.5) if time > 1.2 else time,
    ],
    ids=["jitter", "fast clock", "slow clock", "late start", "a stall that is caught up with"],
)
def test_an_unsteady_clock_is_no_damage(made, hear, change):
    heard = hear(remux(made("a.webm"), "webm", change))
    assert heard.warnings == []
    np.testing.assert_array_equal(heard.audio, read_audio(remux(made("a.webm"), "webm", lambda time: time))[0])


def test_a_damaged_timestamp_adds_no_time(made, hear):
    data = bytearray(made("a.webm"))
    cluster = [found.start() for found in re.finditer(b"\x1f\x43\xb6\x75", data)][1]
    data[data.index(b"\xe7\x82", cluster) + 2] ^= 0x80
    np.testing.assert_array_equal(hear(bytes(data)).audio, read_audio(made("a.webm"))[0])


def test_many_places_make_one_warning(made, hear):
    data = bytearray(made("a.flac", "-frame_size", 1200))
    for position in range(10_000, len(data) - 20_000, len(data) // 10):
        data[position] ^= 1
    heard = hear(bytes(data))
    assert heard.seconds == 3
    (warning,) = heard.warnings
    assert re.search(r"at \S+ to \S+ s and later, 0\.\d\d s in all;", warning)


@pytest.mark.parametrize("name", ["piped.flac", "a.aac", "a.amr", "a.opus", "a.webm"])
def test_a_cut_shows_even_where_no_length_is_stated(made, hear, name):
    (warning,) = hear(made(name)[: len(made(name)) * 2 // 3]).warnings
    assert warning.startswith("cut off")


@pytest.mark.parametrize(
    ("name", "seconds", "warning"),
    [
        *((name, 4, "") for name in ("joined.wav", "joined.flac", "joined.mp3", "end-mark-in-middle.opus")),
        *((name, 2, "") for name in ("pcm-shorten.sph", "id3-first.wav", "voicemail.gsm", "file-or-pipe.opus")),
        ("pauses.amr", 7, ""),
        ("one-bad-byte.flac", 4, "damaged or missing audio at 0.77 to 1.02 s"),
        ("time-gap.webm", 7, "damaged or missing audio at 2.00 to 5.00 s"),
    ],
)
def test_recordings_that_once_went_wrong(shared, hear, name, seconds, warning):
    heard = hear((shared / "faults" / name).read_bytes())
    assert heard.seconds == pytest.approx(seconds, abs=0.01)
    assert "".join(each.partition(";")[0] for each in heard.warnings) == warning


def test_strict_makes_a_warning_an_error_and_an_excerpt_is_warned_only_of_its_own_damage(made, hear):
    data = bytearray(made("a.flac"))
    data[len(data) // 2] ^= 1
    with pytest.raises(AudioError, match=r"damaged or missing audio at 1\.\d\d .*--strict"):
        hear(bytes(data), strict=True)
    assert hear(bytes(data), strict=True, duration=1).seconds == hear(bytes(data), strict=True, start=2).seconds == 1


@pytest.mark.parametrize("name", ["a.opus", "a.m4a", "a.webm", "adpcm.wav", "a.flac"])
def test_ctrl_c_is_never_taken_for_the_end_of_the_file(made, name):
    if not hasattr(signal, "setitimer"):
        pytest.skip("needs POSIX timers")
    data, previous = made(name) * 20, signal.signal(signal.SIGINT, signal.default_int_handler)
    alarm = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.signal(signal.SIGVTALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        for milliseconds in range(1, 12):
            with suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, milliseconds / 1000)
                for _ in range(100):
                    read_audio(data)
                pytest.fail("the interrupt was lost")
            assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGINT, previous)
        signal.signal(signal.SIGVTALRM, alarm)


INTERRUPT_EACH_CALLBACK = """
import signal, sys
from lilac_codec import read_audio
from lilac_codec.audio.window import Window

def counted(window, tell=Window.tell):
    global calls
    calls += 1
    if calls == interrupted:
        signal.raise_signal(signal.SIGINT)
    return tell(window)

signal.signal(signal.SIGINT, signal.default_int_handler)
Window.tell, data, calls, interrupted = counted, sys.stdin.buffer.read(), 0, 0
read_audio(data)
assert calls
for interrupted in range(1, calls + 1):
    calls = 0
    try:
        read_audio(data)
    except KeyboardInterrupt:
        continue
    sys.exit("the interrupt was lost")
"""


@pytest.mark.parametrize("name", ["a.opus", "a.ogg", "adpcm.wav"])
def test_ctrl_c_wherever_libsndfile_is_stops_it(made, name):
    # In a process of its own, since nothing can interrupt a library that spins.
    subprocess.run([sys.executable, "-c", INTERRUPT_EACH_CALLBACK], input=made(name), check=True, timeout=120)


FAIL_EACH_READ = """
import io, math, sys
from lilac_codec import AudioError, read_audio

class Disk(io.BytesIO):
    def read(self, size=-1):
        self.reads += 1
        if self.reads < self.failing:
            return super().read(size)
        if self.error:
            raise self.error
        return b""

def read(failing, error):
    disk = Disk(data)
    disk.reads, disk.failing, disk.error = 0, failing, error
    read_audio(disk)
    return disk.reads

data = sys.stdin.buffer.read()
for failing in range(1, read(math.inf, None) + 1):
    for error, expected in [(KeyboardInterrupt, KeyboardInterrupt), (OSError, AudioError), (None, AudioError)]:
        try:
            read(failing, error)
        except expected:
            continue
        assert not error, "the error was lost"
"""


@pytest.mark.parametrize(("name", "options"), [("adpcm.wav", ()), ("alac.caf", ("-c:a", "alac"))])
def test_reading_ends_wherever_it_is_interrupted_the_disk_fails_or_the_file_shrinks(made, name, options):
    subprocess.run([sys.executable, "-c", FAIL_EACH_READ], input=made(name, *options), check=True, timeout=60)


FUZZED = ["a.wav", "long.wav", "adpcm.wav", "a.w64", "a.aiff", "a.caf", "a.au", "a.nist", "a.flac", "a.mp3", "a.aac"]
FUZZED += ["a.amr", "a.opus", "a.ogg", "a.webm", "a.m4a"]
MARKS = [b"ID3\4\0\x10", b"TAG", b"TAG+", b"APETAGEX", b"LYRICSBEGIN", b"LIST", b"OggS\0", b"\xff" * 8, bytes(8)]
EDITS = st.tuples(
    st.integers(0, 130) | st.integers(-130, 20_000),  # headers are at the start, and tags at the end
    st.integers(0, 8) | st.integers(0, 3000),
    st.binary(max_size=8) | st.tuples(st.sampled_from(MARKS), st.binary(max_size=30)).map(b"".join),
    st.booleans(),
)


@pytest.mark.parametrize("name", FUZZED)
@given(edits=st.lists(EDITS, min_size=1, max_size=4), twice=st.booleans())
def test_fuzz_any_bytes_give_audio_or_a_plain_error_however_they_come(made, pipe, name, edits, twice):
    short = () if name in {"a.nist", "a.amr", "long.wav", "adpcm.wav"} else ("-t", 0.6)
    data = bytearray(made(name, *short)[:20_000] * (1 + twice))
    for position, removed, new, in_place in edits:
        position %= len(data) + 1
        data[position : position + (len(new) if in_place else removed)] = new
    pipe(bytes(data), step=1001)
    for source, start in [(bytes(data), 0), (bytes(data), 1.1), ("-", 0)]:
        with suppress(AudioError):
            assert np.isfinite(read_audio(source, start=start, duration=10, warn=len)[0]).all()


FIELDS = {
    "flags": st.integers(0, 7),
    "granule": st.integers(-2, 200_000) | st.integers(-(2**63), 2**63 - 1),
    "number": st.integers(0, 20),
    "serial": st.integers(0, 1),
}
CHANGES = st.tuples(
    st.integers(0, 6), st.fixed_dictionaries({}, optional=FIELDS), st.binary(max_size=20), st.integers(0, 30)
)


@pytest.mark.parametrize("name", ["a.opus", "a.ogg"])
@given(changes=st.lists(CHANGES, min_size=1, max_size=3))
def test_fuzz_ogg_pages_whose_checksums_hold(made, name, changes):
    changed = pages(made(name, "-t", 1, "-page_duration", 200_000))
    for index, fields, new, place in changes:
        body = changed[index].body
        body = (body[:place] + new + body[place + len(new) :])[: len(body)]
        changed[index] = changed[index]._replace(body=body, **fields)
    with suppress(AudioError):
        assert np.isfinite(read_audio(b"".join(page.to_bytes() for page in changed), duration=10, warn=len)[0]).all()


@pytest.mark.parametrize("name", ["a.opus", "flac.oga"])
def test_a_large_last_page_is_no_damage(made, hear, name):
    assert hear(made(name, "-ac", 2, "-b:a", "400k", "-page_duration", 2_000_000, "-t", 2.9)).warnings == []

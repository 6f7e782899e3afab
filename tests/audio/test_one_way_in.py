"""Properties that hold for every format. `hear` checks each input as a file, through a pipe and as a file object."""

import io
import re
import struct

import av
import numpy as np
import pytest
import soundfile
import soxr

from lilac_codec import AudioError, find_audio, read_audio

from .ogg_pages import FIRST, LAST, pages

ID3 = b"ID3\3\0\0\0\0\2\0" + b"TIT2\0\0\0\2\0\0\0x".ljust(256, b"\0")
ITEM = struct.pack("<II", 600, 0) + b"Title\0" + b"x" * 600
APE = [b"APETAGEX" + struct.pack("<4I8x", 2000, len(ITEM) + 32, 1, flags << 24) for flags in (0xA0, 0x80)]
ENDINGS = {"ID3v1": b"TAG".ljust(128), "ID3v2": ID3, "APE": ITEM.join(APE), "padding": bytes(3000)}


def test_a_sound_file_gets_no_warning_and_a_tag_before_it_changes_nothing(made, hear, any_format):
    plain, tagged = hear(made(any_format)), hear(ID3 + made(any_format))
    assert plain.seconds == pytest.approx(3, abs=0.12)
    assert plain.warnings == tagged.warnings == []
    np.testing.assert_array_equal(tagged.audio, plain.audio)


@pytest.mark.parametrize(
    "name",
    ["a.mp3", "stereo.mp3", "piped.mp3", "a.mp2", "a.aac", "a.amr", "a.m4a", "a.webm", "vorbis.webm", "film.mkv"],
)
def test_the_samples_are_those_of_ffmpegs_own_reading(made, hear, name):
    with av.open(io.BytesIO(made(name))) as file:
        frames = [frame.to_ndarray()[0] for frame in file.decode(audio=0)]
    expected = np.concatenate(frames)
    scale = 32768 if expected.dtype == np.int16 else 1
    np.testing.assert_array_equal(hear(made(name), channel=0).audio, expected / scale)


def test_files_joined_end_to_end_are_read_as_each_alone(made, hear, any_format):
    one, both = hear(made(any_format)), hear(made(any_format) * 2)
    assert both.warnings == []
    if any_format in {"a.mp2", "piped.mp3", "a.aac", "a.gsm", "a.ts"}:  # nothing marks their start
        assert len(both.audio) == 2 * len(one.audio)
    else:
        np.testing.assert_array_equal(both.audio, np.tile(one.audio, 2))


@pytest.mark.parametrize(
    "name", ["a.wav", "piped.wav", "a.flac", "a.mp3", "a.opus", "a.ogg", "a.webm", "a.m4a", "a.au"]
)
def test_parts_may_differ_in_rate_channels_and_format(made, hear, samples, name):
    heard = hear(made(name) + made(name, "-ar", 16000, "-ac", 2) + made("a.wav"))
    assert (heard.seconds, heard.warnings) == (pytest.approx(9, abs=0.1), [])
    end = soxr.resample(heard.audio, heard.rate, 24000)[-72_000:]
    assert np.corrcoef(end, samples)[0, 1] > 0.99
    assert np.std(heard.audio[4 * heard.rate : 5 * heard.rate]) > 0.5 * np.std(samples[24_000:48_000])


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("name", ["a.wav", "a.aiff", "a.flac", "a.mp3", "a.aac", "a.amr", "a.opus", "a.webm", "a.m4a"])
def test_tags_and_padding_at_the_end_are_no_audio(made, hear, name, ending):
    heard = hear(made(name) + ENDINGS[ending])
    assert heard.warnings == []
    np.testing.assert_array_equal(heard.audio, read_audio(made(name))[0])


@pytest.mark.parametrize("name", ["a.flac", "a.mp3", "a.opus", "a.webm"])
def test_bytes_that_are_no_audio_are_not_left_out_in_silence(made, hear, name):
    heard = hear(made(name) + b"<html>Not found</html>" * 1000 + made("a.wav"))
    assert heard.seconds == pytest.approx(6, abs=0.01)
    (warning,) = heard.warnings
    assert re.search(r"(at|after) 3\.0 s", warning)


@pytest.mark.parametrize("kind", ["MAT4", "SDS"])
def test_joined_files_without_a_signature_are_read_or_warned_of(hear, samples, kind):
    soundfile.write(file := io.BytesIO(), samples, 24000, "PCM_16", format=kind)
    heard = hear(file.getvalue() * 2)
    assert heard.warnings or heard.seconds >= 6
    np.testing.assert_array_equal(heard.audio[: len(samples)], hear(file.getvalue()).audio)


@pytest.mark.parametrize("name", ["a.dts", "a.nut", "a.avi", "a.wma", "a.m4a", "a.ts", "a.flv"])
def test_what_follows_a_container_is_read_or_warned_of(made, hear, name):
    data = made(name, "-strict", -2, "-ar", 44100)
    alone, joined = hear(data), hear(data + made("a.wav"))
    assert alone.warnings == joined.warnings == []
    assert joined.seconds == pytest.approx(alone.seconds + 3, abs=0.01)
    unmarked = hear(data + made("a.mp2"))
    is_read = unmarked.seconds == pytest.approx(6, abs=0.2)
    assert is_read or re.search(r"(at|after) [23]\.\d+ ", unmarked.warnings[0])


@pytest.mark.parametrize("share", [0, 0.5, 3])
@pytest.mark.parametrize(
    ("name", "mark", "offset", "layout"),
    [
        ("a.wav", b"data", 4, "<I"),
        ("adpcm.wav", b"data", 4, "<I"),
        ("long.wav", b"ds64", 16, "<Q"),
        ("a.w64", b"data", 16, "<Q"),
        ("a.aiff", b"SSND", 4, ">I"),
        ("a.caf", b"data", 4, ">Q"),
        ("a.flac", b"fLaC", 22, ">I"),
        ("a.mp3", b"Info", 8, ">I"),
        ("a.webm", b"\x44\x89\x88", 3, ">d"),
    ],
)
def test_a_wrong_length_loses_nothing(made, hear, name, mark, offset, layout, share):
    data = bytearray(made(name))
    (size,) = struct.unpack_from(layout, data, place := data.index(mark) + offset)
    struct.pack_into(layout, data, place, int(size * share) // 6 * 6)
    heard, (whole, rate) = hear(bytes(data)), read_audio(made(name))
    if (name, share) == ("a.mp3", 0.5):  # the encoder's padding is cut out where the header says that it ends
        whole = whole[:rate]
        assert heard.seconds == pytest.approx(3, abs=0.03)
        heard = heard._replace(audio=heard.audio[:rate])
    np.testing.assert_array_equal(heard.audio[: len(whole)], whole)
    assert len(heard.audio) - len(whole) <= (
        0.03 * rate if name == "a.mp3" else 0
    )  # its padding is found by the length
    assert len(heard.warnings) in {0: {0}, 0.5: {0, 1}, 3: {1}}[share]


def test_a_header_round_whole_files_and_zeros_between_chunks_are_no_damage(made, hear, clean, samples):
    head, inner = clean.read_bytes()[:36], made("a.wav", "-t", 0.5) * 2
    heard = hear(head + bytes(64) + b"data" + struct.pack("<I", len(inner)) + inner)
    assert heard.warnings == []
    np.testing.assert_array_equal(heard.audio, np.tile(samples[:12_000], 2))


def test_tags_after_samples_of_no_stated_length_are_no_audio(made, hear, samples):
    np.testing.assert_array_equal(hear(made("piped.wav") + b"LIST\x0c\0\0\0INFOISFT\0\0\0\0").audio, samples)


@pytest.mark.parametrize("name", ["a.opus", "a.ogg"])
def test_pages_after_an_end_mark_are_read(made, hear, name):
    marked = [page._replace(flags=page.flags | LAST * (page.number == 7)) for page in pages(made(name))]
    heard = hear(b"".join(page.to_bytes() for page in marked))
    assert heard.warnings == []
    np.testing.assert_array_equal(heard.audio, read_audio(made(name))[0])


def test_sloppy_granules_and_page_numbers_are_no_damage(made, hear):
    sloppy = [
        page._replace(granule=page.granule + (-1) ** page.number * 100, number=2 * page.number)
        if page.number > 2 and not page.flags & (FIRST | LAST)
        else page
        for page in pages(made("a.opus"))
    ]
    heard = hear(b"".join(page.to_bytes() for page in sloppy))
    assert (heard.seconds, heard.warnings) == (pytest.approx(3, abs=0.005), [])
    np.testing.assert_array_equal(heard.audio[:70_000], read_audio(made("a.opus"))[0][:70_000])


@pytest.mark.parametrize(("magic", "pause", "rate"), [(b"#!AMR\n", b"\x44", 8000), (b"#!AMR-WB\n", b"\x4c", 16000)])
def test_amr_frames_of_silence_take_their_time(hear, ffmpeg, tmp_path, magic, pause, rate):
    spoken = b"\x04" + bytes(12 if rate == 8000 else 17)
    data = magic + spoken * 10 + (pause + bytes(5) + b"\x7c" * 7) * 10 + spoken * 10
    (tmp_path / "a.amr").write_bytes(data)
    ffmpeg("-i", tmp_path / "a.amr", "-c", "copy", tmp_path / "a.3gp")
    for heard in (hear(data), hear((tmp_path / "a.3gp").read_bytes())):
        assert (len(heard.audio), heard.rate, heard.warnings) == (2 * rate, rate, [])


def test_sphere_with_a_compression_that_ffmpeg_lacks_names_the_tool(made, hear):
    data = made("a.nist").replace(b"-s3 pcm", b"-s27 ulaw,embedded-shorten-v2.00")
    with pytest.raises(AudioError, match="sph2pipe"):
        hear(data)


def test_sphere_with_shorten_gets_no_warning(hear):
    """A stream of silence: the header's six numbers, a WAV header to pass on, blocks of zeros, and the end."""

    def rice(value, bits):
        return "0" * (value >> bits) + "1" + format(value % 2**bits, f"0{bits}b") * bool(bits)

    def number(value):
        return rice(value.bit_length(), 2) + rice(value, value.bit_length())

    bits = "".join(map(number, (5, 1, 256, 0, 0, 0))) + rice(9, 2) + rice(44, 5)
    soundfile.write(wav := io.BytesIO(), np.zeros(0), 16000, "PCM_16", format="WAV")
    bits += "".join(rice(byte, 8) for byte in wav.getvalue()) + rice(8, 2) * 125 + rice(4, 2)
    fields = "channel_count -i 1\nsample_count -i 32000\nsample_rate -i 16000\nsample_n_bytes -i 2\n"
    fields += "sample_byte_format -s2 01\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    stream = int(bits.ljust(8192, "0"), 2).to_bytes(1024, "big")[: -(-len(bits) // 32) * 4]
    heard = hear(f"NIST_1A\n   1024\n{fields}".encode().ljust(1024) + b"ajkg\2" + stream)
    assert (len(heard.audio), heard.warnings) == (32000, [])


def test_a_folder_takes_every_format_whatever_its_name(made, tmp_path, samples, any_format):
    (tmp_path / "take.dat").write_bytes(made(any_format))
    assert find_audio(tmp_path) == [tmp_path / "take.dat"]


def test_a_folder_takes_formats_without_a_signature_and_nothing_else(tmp_path, samples):
    kinds = ["HTK", "IRCAM", "MAT4", "MAT5", "PVF"]
    for kind in kinds:
        soundfile.write(tmp_path / kind, samples, 24000, "PCM_16", format=kind)
    (tmp_path / "noise.bin").write_bytes(np.random.default_rng(0).bytes(50_000))
    (tmp_path / "samples.pcm").write_bytes((samples * 32767).astype("<i2").tobytes())
    (tmp_path / "notes").write_text("Only words.\n" * 100, "utf-16")
    assert [path.name for path in find_audio(tmp_path)] == kinds


@pytest.mark.parametrize("bits", [8, 16, 24, 32])
def test_samples_far_outside_full_scale_are_kept_with_a_warning_that_names_the_scale(hear, samples, bits):
    soundfile.write(file := io.BytesIO(), samples * 2.0 ** (bits - 1), 24000, "FLOAT", format="WAV")
    heard = hear(file.getvalue())
    np.testing.assert_array_equal(heard.audio, samples * 2.0 ** (bits - 1))
    (warning,) = heard.warnings
    assert warning.endswith(f"they look like {bits}-bit integers, so divide them by {2 ** (bits - 1)}")


def test_channels_are_mixed_by_the_whole_recording_however_it_comes(hear, samples):
    late = np.where(np.arange(len(samples)) > 48_000, samples[::-1], 0)
    soundfile.write(file := io.BytesIO(), np.stack([samples, late], 1), 24000, "FLOAT", format="WAV")
    np.testing.assert_array_equal(hear(file.getvalue()).audio, (samples + late) / 2)

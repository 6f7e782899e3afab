import struct

import numpy as np
import pytest
import soundfile
import soxr

from lilac_codec import AudioError
from lilac_codec.audio.recording import open_audio, read_audio
from lilac_codec.errors import AudioWarning

pytestmark = pytest.mark.filterwarnings("error")
VIDEO = ["-f", "lavfi", "-i", "color=s=32x32:r=5:d=4", "-c:v", "mpeg4"]


def likeness(audio, rate, samples, slack=0):
    """The correlation with the clean samples, at the best shift within `slack` samples."""
    audio = np.pad(soxr.resample(audio, rate, 24000), slack)
    part = samples[:48_000]
    best = np.correlate(audio[: len(part) + 2 * slack], part).max()
    return best / (part @ part)


@pytest.mark.parametrize(
    ("container", "subtype"),
    [("WAV", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")]
    + [("WAV", "IMA_ADPCM"), ("WAV", "MS_ADPCM"), ("WAV", "GSM610"), ("WAVEX", "PCM_24"), ("WAVEX", "FLOAT")]
    + [(container, "PCM_16") for container in ("RF64", "W64", "FLAC", "AIFF", "CAF", "AU", "NIST", "PAF", "VOC")]
    + [("CAF", "ALAC_16"), ("OGG", "VORBIS"), ("OGG", "OPUS"), ("MP3", "MPEG_LAYER_III")],
)
def test_what_soundfile_writes_is_read_by_content_from_a_file_and_a_pipe(tmp_path, pipe, samples, container, subtype):
    path = tmp_path / "запись 一 1.TXT"
    soundfile.write(path, samples, 24000, subtype, format=container)
    expected = soundfile.read(path, frames=10**6, dtype="float32")[0]
    audio, rate = read_audio(path)
    assert (rate, audio.dtype) == (24000, np.float32)
    np.testing.assert_allclose(audio, expected, rtol=0, atol={"MP3": 1e-4, "OGG": 1e-6}.get(container, 0))
    pipe(path.read_bytes(), step=1001)
    np.testing.assert_array_equal(read_audio("-")[0], audio)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.m4a", ["-ar", 44100, "-ac", 2]),
        ("a.wma", ["-ar", 44100]),
        ("a.webm", []),
        ("a.aac", []),
        ("a.mp3", ["-q:a", 4, "-write_xing", 0]),
        ("a.mp4", VIDEO),
        ("a.mkv", [*VIDEO, "-c:a", "pcm_u8"]),
        ("a.ts", VIDEO),
        ("a.wav", ["-c:a", "adpcm_yamaha"]),
        ("a.wav", ["-ar", 192000, "-rf64", "always"]),
        ("a.raw", ["-f", "flac"]),
    ],
)
def test_what_ffmpeg_writes_is_read_from_a_file_and_a_pipe(tmp_path, ffmpeg, pipe, clean, samples, name, options):
    ffmpeg("-i", clean, *options, tmp_path / name)
    pipe((tmp_path / name).read_bytes())
    for source in (tmp_path / name, "-"):
        audio, rate = read_audio(source)
        assert len(audio) / rate == pytest.approx(3, abs=0.12)
        assert likeness(audio, rate, samples, slack=1500) > 0.65


@pytest.mark.parametrize("muxer", ["wav", "flac", "au", "aiff", "caf", "w64"])
def test_the_unset_length_that_a_pipe_leaves(tmp_path, ffmpeg, pipe, clean, samples, muxer):
    data = ffmpeg("-i", clean, "-f", muxer, "-")
    (tmp_path / "a").write_bytes(data)
    pipe(data)
    for source in (tmp_path / "a", "-"):
        np.testing.assert_array_equal(read_audio(source)[0], samples)


@pytest.mark.parametrize("size", [0, 0x7FFF0000, 0x7FFFF000, 0x7FFFFFFF, 0x80000000])
def test_other_writers_unset_lengths(tmp_path, clean, samples, size):
    data = clean.read_bytes()
    (tmp_path / "a.wav").write_bytes(data[:40] + struct.pack("<I", size) + data[44:])
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], samples)


def test_samples_that_a_header_leaves_out_are_read_with_a_warning(tmp_path, clean, samples):
    (tmp_path / "a.wav").write_bytes(clean.read_bytes() + clean.read_bytes()[-48_000:])
    with pytest.warns(AudioWarning, match=r"leaves out the last 1\.0 s before 4\.0 s; that was read too"):
        np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], np.r_[samples, samples[-24_000:]])


@pytest.mark.parametrize("muxer", ["wav", "flac", "mp3", "ogg", "opus", "adts", "webm", "au"])
def test_a_pipe_is_read_as_it_comes(ffmpeg, pipe, clean, muxer):
    data = ffmpeg("-stream_loop", 3, "-i", clean, "-ac", 2, "-f", muxer, "-")
    stream = pipe(data, step=512)
    with open_audio("-") as recording:
        next(recording.blocks())
        assert stream.raw.given < len(data) / 4


@pytest.mark.parametrize(
    "suffix", ["wav", "flac", "mp3", "ogg", "opus", "aiff", "caf", "au", "w64", "webm", "wma", "m4a"]
)
def test_a_cut_off_recording_is_read_as_far_as_it_goes(tmp_path, ffmpeg, clean, suffix):
    path = tmp_path / f"a.{suffix}"
    ffmpeg("-stream_loop", 1, "-i", clean, *["-movflags", "faststart"] * (suffix == "m4a"), path)
    whole, rate = read_audio(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 | 1])
    with pytest.warns(AudioWarning, match="cut off"):
        audio, _ = read_audio(path)
    assert 2.5 < len(audio) / rate < 4.5
    np.testing.assert_allclose(audio[: 2 * rate], whole[: 2 * rate], atol=1e-6)


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e30])
def test_what_is_not_finite_is_refused_with_its_position(tmp_path, value):
    audio = np.zeros((300_001, 2))
    audio[300_000, 1] = value
    soundfile.write(tmp_path / "a.wav", audio, 24000, "FLOAT")
    with pytest.raises(AudioError, match=r"a\.wav: sample 300000 of channel 1 \(12\.500 s\) is (NaN|-infinity|1e.30);"):
        read_audio(tmp_path / "a.wav")


def test_floats_beyond_full_scale_are_kept(tmp_path, samples):
    soundfile.write(tmp_path / "a.wav", 8 * samples, 24000, "FLOAT")
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], 8 * samples)


@pytest.mark.parametrize(
    ("container", "offset", "value", "message"),
    [
        ("RF64", 28, struct.pack("<Q", 2**60), "hours, beyond the limit"),
        ("FLAC", 21, b"\xff" * 5, "hours, beyond the limit"),
        ("WAV", 24, struct.pack("<I", 1), "sample rate of 1 Hz"),
        ("WAV", 22, struct.pack("<H", 65535), "claims 65,535 channels|not audio"),
    ],
)
def test_an_absurd_header_is_refused(tmp_path, samples, container, offset, value, message):
    soundfile.write(tmp_path / "a", samples, 24000, "PCM_16", format=container)
    data = (tmp_path / "a").read_bytes()
    (tmp_path / "a").write_bytes(data[:offset] + value + data[offset + len(value) :])
    with pytest.raises(AudioError, match=message):
        read_audio(tmp_path / "a")


@pytest.mark.parametrize("name", ["a.wav", "a.mp3", "a.au", "a.raw"])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"Only words.\n" * 500, "not audio"),
        (b"ffconcat version 1.0\nfile clean.wav\n", "not audio"),
        (b"RIFF\0\0\0\0WAVEfmt ", "header is damaged"),
        (b"LILC\1" + bytes(30), "lilac decode"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_audio_is_refused_quietly(clean, monkeypatch, capfd, name, data, message):
    monkeypatch.chdir(clean.parent)
    clean.with_name(name).write_bytes(data)
    with pytest.raises(AudioError, match=f"^{name}: .*{message}"):
        read_audio(name)
    assert capfd.readouterr().err == ""


def test_a_silent_film_is_refused(tmp_path, ffmpeg):
    ffmpeg(*VIDEO, tmp_path / "a.mp4")
    with pytest.raises(AudioError, match="has no audio track"):
        read_audio(tmp_path / "a.mp4")


def test_tags_that_are_not_utf_8_do_no_harm(tmp_path, ffmpeg, clean):
    ffmpeg("-i", clean, "-metadata", "title=caf?", tmp_path / "a.m4a")
    data = (tmp_path / "a.m4a").read_bytes()
    np.testing.assert_array_equal(read_audio(data.replace(b"caf?", b"caf\xe9"))[0], read_audio(tmp_path / "a.m4a")[0])

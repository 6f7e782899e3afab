import numpy as np
import pytest
import soundfile

from lilac_codec.audio.recording import open_audio
from lilac_codec.audio.writers import as_stored, pcm_bytes, wav_header, write_flac, write_wav
from lilac_codec.files.formats import RawFormat, SampleFormat

TAGS = {"title": "Été 一", "track": "7", "comment": "a note"}


@pytest.mark.parametrize("length", [0, 1, 5001])
@pytest.mark.parametrize(
    ("kind", "stored"), [("wav", "int16"), ("wav", "int24"), ("wav", "float32"), ("flac", "int16"), ("flac", "int24")]
)
def test_readers_get_exactly_the_samples_that_the_check_saw(tmp_path, kind, stored, length):
    stored, path = SampleFormat(stored), tmp_path / f"a.{kind}"
    audio = as_stored(np.random.default_rng(0).uniform(-1.2, 1.2, length).astype("f4"), stored)
    with path.open("wb+") as file:
        if kind == "flac":
            write_flac(file, np.array_split(audio, 3), stored, length, TAGS)
        else:
            write_wav(file.write, np.array_split(audio, 3), stored, length, TAGS)
    with open_audio(path, warn=pytest.fail) as recording:
        np.testing.assert_array_equal(recording.read(), audio)
        assert recording.tags == TAGS
    if length:
        with soundfile.SoundFile(path) as file:
            np.testing.assert_array_equal(file.read(dtype="float32"), audio)
            assert (file.samplerate, file.comment, file.tracknumber) == (24000, "a note", "7")


@pytest.mark.parametrize("raw", RawFormat)
def test_ffmpeg_reads_raw_samples_by_the_same_name(tmp_path, ffmpeg, raw):
    audio = as_stored(np.random.default_rng(0).uniform(-1.2, 1.2, 1000).astype("f4"), raw)
    (tmp_path / "a.raw").write_bytes(pcm_bytes(audio, raw))
    read = np.frombuffer(ffmpeg("-f", raw.value, "-i", tmp_path / "a.raw", "-f", "f32le", "-"), "<f4")
    companded = raw.value.endswith("law")
    np.testing.assert_allclose(read, audio, rtol=0.04 * companded, atol=0.001 * companded)


def test_more_than_4_gb_is_written_as_rf64(tmp_path):
    (tmp_path / "a.wav").write_bytes(wav_header(SampleFormat.INT16, 2**31, {}) + bytes(100))
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    with open_audio(tmp_path / "a.wav") as recording:
        assert recording.length == 2**31

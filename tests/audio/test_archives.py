import gzip
import io
import tarfile
import zipfile

import pytest
import soundfile

from lilac_codec import AudioError, find_audio, read_audio


@pytest.fixture(scope="module")
def archives(speech):
    soundfile.write(wav := io.BytesIO(), speech[:8000], 24000, format="WAV")
    found = {"gzip": gzip.compress(wav.getvalue(), 0), "Parquet": b"PAR1" + wav.getvalue()}
    with tarfile.open(mode="w", fileobj=(packed := io.BytesIO()), format=tarfile.GNU_FORMAT) as tar:
        for name in ("a.wav", "b.wav"):
            (member := tarfile.TarInfo(name)).size = len(wav.getvalue())
            tar.addfile(member, io.BytesIO(wav.getvalue()))
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("a.wav", wav.getvalue())
    return {**found, "tar": packed.getvalue(), "zip": zipped.getvalue()}


@pytest.mark.parametrize("kind", ["tar", "zip", "gzip", "Parquet"])
def test_an_archive_is_never_one_recording(archives, kind, tmp_path, pipe):
    (tmp_path / "shard").write_bytes(archives[kind])
    pipe(archives[kind])
    for source in (tmp_path / "shard", "-"):
        with pytest.raises(AudioError, match=rf"is an archive \({kind}\), not one recording"):
            read_audio(source)
    assert find_audio(tmp_path) == []


def test_a_tar_is_no_raw_samples_either(archives):
    with pytest.raises(AudioError, match="--format parquet"):
        read_audio(archives["tar"], raw="s16le", rate=8000)

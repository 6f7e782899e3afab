import io
import struct
import subprocess
import sys

import numpy as np
import pytest
import soundfile

from lilac_codec import AudioError, read_audio

CAPPED = """
import resource, sys
from lilac_codec import AudioError, read_audio
from lilac_codec.audio import ffmpeg
from lilac_codec.audio.recording import open_audio

in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 200_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        with open_audio(path) as recording:
            print(sum(map(len, recording.blocks())))
    except AudioError as error:
        print(error)
"""


def wav(rate=8000, channels=1, frames=10):
    form = struct.pack("<HHIIHH", 1, channels, rate, rate * channels % 2**32, channels, 8)
    data = b"\x80" * frames * channels
    return b"RIFF\0\0\0\0WAVEfmt \x10\0\0\0" + form + b"data" + struct.pack("<I", len(data)) + data


@pytest.fixture(scope="module")
def hour(ffmpeg):
    """An hour of silence as FLAC of under a kilobyte, which states no length."""
    source = ["-f", "lavfi", "-i", "anullsrc=r=1000:cl=mono:n=65535:d=3600"]
    return ffmpeg(*source, "-frame_size", 65535, "-metadata_header_padding", 0, "-f", "flac", "-")


def stating(flac, hours):
    return flac[:22] + struct.pack(">I", hours * 3_600_000) + flac[26:]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_input_past_a_limit_is_refused_and_input_below_it_is_read_in_200_mb(tmp_path, made, hour):
    webm = bytearray(made("piped.webm", "-cluster_time_limit", 1000))
    last = webm.index(b"\xe7\x82", webm.rindex(b"\x1f\x43\xb6\x75"))
    webm[last : last + 4] = b"\xe7\x84" + struct.pack(">I", 100 * 3_600_000)
    inputs = {
        "its header claims 100 hours, beyond the limit of 72 hours": stating(hour, 100),
        "holds over 72 hours": hour * 100,
        "has a gap in time that makes it 100 hours": webm,
        "claims 60,000 channels, beyond the limit of 1,024": wav(channels=60_000),
        "4,000,000,000 Hz, beyond the limit of 1,000 to 768,000 Hz": wav(rate=4_000_000_000),
        "a sample rate of 1 Hz": wav(rate=1),
        str(20 * 3_600_000): hour * 20,  # 288 MB as floats
    }
    paths = [tmp_path / str(index) for index in range(len(inputs))]
    for path, data in zip(paths, inputs.values(), strict=True):
        path.write_bytes(data)
    lines = subprocess.run([sys.executable, "-c", CAPPED, *paths], check=True, capture_output=True, text=True).stdout
    for expected, line in zip(inputs, lines.splitlines(), strict=True):
        assert expected in line
        assert expected.isdigit() or "--no-limits" in line


def test_a_file_that_hides_its_length_is_refused_before_much_of_it_is_given_out(hour, monkeypatch):
    from lilac_codec.audio.recording import open_audio

    monkeypatch.setattr("lilac_codec.audio.timeline.MAX_SECONDS", 3 * 3600)
    given = []
    with open_audio(io.BytesIO(hour * 4)) as recording, pytest.raises(AudioError, match="beyond the limit"):
        given.extend(map(len, recording.blocks()))
    assert sum(given) < 200 * 1000


def test_the_limits_can_be_lifted_and_an_excerpt_needs_no_lifting(hear, hour):
    assert hear(wav(rate=500), limits=False).rate == 500
    assert len(hear(wav(channels=1025), limits=False).audio) == 10
    assert hear(stating(hour, 100), duration=5).seconds == 5
    assert read_audio(stating(hour, 100), limits=False, warn=print)[0].size == 3_600_000


def test_a_long_pipe_is_not_kept(pipe, samples, monkeypatch):
    """It would go to a temporary file, and there is no folder for one."""
    monkeypatch.setattr("tempfile.tempdir", "/no/such/folder")
    soundfile.write(file := io.BytesIO(), audio := np.tile(samples, 60), 24000, "FLOAT", format="WAV")
    pipe(file.getvalue(), step=1 << 16)
    np.testing.assert_array_equal(read_audio("-")[0], audio)


@pytest.mark.parametrize("limits", [True, False])
def test_a_rate_of_0_is_damage(hear, limits):
    with pytest.raises(AudioError, match="its header is damaged"):
        hear(wav(rate=0), limits=limits)

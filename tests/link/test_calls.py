"""Real speech through the real codec, from end to end."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

import lilac_codec
from lilac_codec import PacketReceiver, PacketSender, lower_packet
from lilac_codec.link.rates import packet_format

from .simulation import PERIOD, jittered, sent

EXAMPLE = [sys.executable, Path(__file__).parents[2] / "examples/udp_link.py"]


@pytest.fixture(scope="module")
def codec():
    return lilac_codec.load(runtime="onnx")


@pytest.fixture(scope="module")
def tokens(codec, speech):
    return codec.encode(speech[: 24 * 2560])


def played(codec, arrivals, **options):
    receiver, audio, began = PacketReceiver(codec, **options), [], min(arrivals)[0]
    for now, packet in sorted(arrivals):
        audio.append(receiver.pull(now))
        assert sum(map(len, audio)) <= (now - began) * 24000
        receiver.push(packet, now)
    return np.concatenate([*audio, receiver.flush()]), receiver.counts


def test_what_is_played_encodes_to_the_frames_that_arrived_and_the_estimates(codec, tokens):
    lost = np.isin(np.arange(24), [0, 7, 15, 16])
    packets = sent(tokens, end=True, codec=codec)
    audio, counts = played(codec, [each for n, each in enumerate(packets) if n == 24 or not lost[n]], start=0)
    assert np.array_equal(codec.encode(audio), codec.conceal(tokens, lost))
    assert counts.concealed == 4


def test_a_restart_and_a_wait_keep_whole_frames(codec, tokens):
    old, new = sent(tokens[:, :12], codec=codec), sent(tokens[:, 12:], start=1.7, codec=codec)
    audio, counts = played(codec, old + new)
    heard = codec.encode(audio)
    assert len(audio) == (24 + counts.inserted) * 2560 > 24 * 2560
    assert np.array_equal(np.hstack([heard[:, :12], heard[:, -12:]]), tokens)


@pytest.mark.parametrize(("rate", "block", "jitter"), [(8000, 160, 0.04), (16000, 4096, 0)])
def test_a_live_encoder_loses_no_frame(codec, speech, rate, block, jitter):
    audio = soxr.resample(speech[: 40 * 2560], 24000, rate)
    encoder, sender, packets = codec.stream_encoder(rate), PacketSender(codec), []
    for stop in range(block, len(audio), block):
        packets += [(stop / rate, packet) for packet in sender.push(encoder.push(audio[stop - block : stop]))]
    _, counts = played(codec, jittered(packets, jitter))
    assert counts.late == counts.concealed == counts.skipped == 0
    assert counts.inserted <= (0 if jitter else 2)


def test_each_frame_keeps_the_tokens_that_a_relay_left_it(codec, speech):
    top = codec.at(3000)
    tokens, bitrates = top.encode(speech[: 16 * 2560]), np.resize([750, 3000, 1050, 1500, 1500], 16)
    packets = [
        (at, lower_packet(codec, packet, bitrate))
        for (at, packet), bitrate in zip(sent(tokens, codec=top), bitrates, strict=True)
    ]
    heard = top.encode(played(codec, packets[:9] + packets[10:])[0])
    kept = (np.arange(80)[:, None] < bitrates / 37.5) & (np.arange(16) != 9)
    assert np.array_equal(heard[kept], tokens[kept])


@pytest.mark.parametrize(("gain", "noise_db"), [(1, -120), (1, -62), (1, -45), (0.1, -65)])
def test_dtx_clips_no_word_and_sends_little_in_pauses(codec, speech, gain, noise_db):
    # Sentences that begin and end at any place within a frame, with pauses of about six seconds.
    parts = [part for lag in (0, 900, 1800) for part in (gain * speech, np.zeros(56 * 2560 + lag))]
    clean = np.concatenate(parts)[: sum(map(len, parts)) // 2560 * 2560]
    noise = np.random.default_rng(0).normal(0, 10 ** (noise_db / 20), len(clean))
    packets, carried = sent(codec.encode(clean + noise), codec=codec, dtx=True), np.zeros(len(clean) // 2560, bool)
    for packet in map(packet_format(codec).read, (packet for _, packet in packets)):
        carried[packet.sequence : packet.sequence + packet.tokens.shape[1]] = True
    loudest = np.square(clean).reshape(len(carried), -1, 160).mean(2).max(1)  # of each frame's 7 ms
    background = np.square(gain * speech[-2560:]).mean() + np.square(noise).mean()
    assert carried[loudest > 10 * background].all()
    pause = np.flatnonzero(loudest == 0)[56:]  # a soft voice's background is learned in its first long pause
    cost = sum(len(packet) for at, packet in packets if round(at / PERIOD) in pause)
    assert cost < 15 * len(pause) / 10


def ran(*arguments, **options):
    return json.loads(subprocess.run([*EXAMPLE, *arguments], check=True, stdout=subprocess.PIPE, **options).stdout)


@pytest.mark.slow
def test_the_example_carries_speech_between_two_processes(codec, speech, tokens, tmp_path):
    soundfile.write(tmp_path / "in.wav", speech[: 24 * 2560], 24000, "FLOAT")
    # The buffer is so long that a busy machine makes no packet late.
    network = ["--loss", "0.2", "--burst", "2", "--jitter", "0.3", "--buffer", "30"]
    counts = ran(tmp_path / "in.wav", tmp_path / "out.wav", *network, timeout=300)
    heard = codec.encode(*soundfile.read(tmp_path / "out.wav"))
    lost = (heard != tokens).any(0)
    assert 0 < lost.sum() == counts["concealed"] < 12
    assert (heard == codec.conceal(tokens, lost)).all()


@pytest.mark.slow
def test_the_example_takes_a_pipe_from_ffmpeg(codec, ffmpeg, sample_path, tmp_path):
    raw = ffmpeg("-i", sample_path, "-t", "2", "-ar", "24000", "-f", "s16le", "-")
    ran("-", tmp_path / "out.wav", "--loss", "0", "--buffer", "30", "--dtx", input=raw, timeout=300)
    heard = codec.encode(*soundfile.read(tmp_path / "out.wav"))
    assert np.array_equal(heard, codec.encode(np.frombuffer(raw, "<i2")))

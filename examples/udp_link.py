"""Send speech from one process to another over UDP on the loopback address, in real time, through a bad network.

python examples/udp_link.py speech.wav heard.wav --loss 0.05 --burst 2 --jitter 0.05 --bitrate 1500 --dtx
ffmpeg -v error -f pulse -i default -ac 1 -ar 24000 -f s16le - | python examples/udp_link.py - heard.wav
"""

import argparse
import contextlib
import dataclasses
import heapq
import json
import multiprocessing
import select
import signal
import socket
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

import lilac_codec

LOOPBACK = "127.0.0.1"
CHUNK_SECONDS = 0.01  # what a sound card hands over at a time


class Network:
    """Loses packets in bursts, by Gilbert's two-state model, and delays each of the others at random."""

    def __init__(self, link, address, options):
        self.link, self.address, self.jitter = link, address, options.jitter
        self.random, self.in_flight = np.random.default_rng(options.seed), []
        recovery = 1 / options.burst
        self.chances = {False: recovery * options.loss / (1 - options.loss), True: 1 - recovery}
        self.losing = False

    def send(self, packets):
        for packet in packets:
            self.losing = bool(self.random.random() < self.chances[self.losing])
            if not self.losing:
                heapq.heappush(self.in_flight, (time.monotonic() + self.random.uniform(0, self.jitter), packet))

    def run_until(self, moment):
        while self.in_flight and self.in_flight[0][0] <= moment:
            due, packet = heapq.heappop(self.in_flight)
            time.sleep(max(due - time.monotonic(), 0))
            self.link.sendto(packet, self.address)
        time.sleep(max(moment - time.monotonic(), 0))


def recorded(audio, rate, network):
    """A recording's chunks, each when a microphone would give it."""
    size, began = round(CHUNK_SECONDS * rate), time.monotonic()
    for start in range(0, len(audio), size):
        network.run_until(began + (start + size) / rate)
        yield audio[start : start + size]


def piped(rate, network):
    """The chunks of standard input, as they come."""
    while data := sys.stdin.buffer.read(2 * round(CHUNK_SECONDS * rate)):
        yield np.frombuffer(data, "<i2", len(data) // 2)
        network.run_until(time.monotonic())


def listen(link, options, ready, finished, began):
    """The receiving process. It prints the counts, and the least delay with which a player would never run dry."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the sender, which ends the call
    codec = lilac_codec.load(runtime="onnx")
    warm = codec.stream_decoder(mixed=True)  # the first calls are slow
    warm.push(np.repeat(codec.silence, 4, 1), [False, True, False, False])
    receiver, playout = lilac_codec.PacketReceiver(codec, options.buffer, start=0), -np.inf
    with soundfile.SoundFile(options.target, "x", codec.sample_rate, 1, "FLOAT", format="WAV") as heard:
        ready.set()
        speaking = True
        while speaking and not receiver.ended:
            speaking = not finished.is_set() and multiprocessing.parent_process().is_alive()
            select.select([link], [], [], CHUNK_SECONDS)
            while select.select([link], [], [], 0)[0]:
                receiver.push(link.recv(65536))
            if len(audio := receiver.pull()):
                playout = max(playout, time.monotonic() - heard.frames / codec.sample_rate)
                heard.write(audio)
        heard.write(receiver.flush())
    delay = round(playout - began.value, 3) if np.isfinite(playout) else None
    print(json.dumps({**dataclasses.asdict(receiver.counts), "mouth_to_ear_seconds": delay}))


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)

    def option(name, kind, default, meaning):
        parser.add_argument(name, type=kind, default=default, help=f"{meaning} (default: {default})")

    parser.add_argument("source", help="a recording, or - for raw 16-bit mono samples on standard input")
    parser.add_argument("target", type=Path, help="a new WAV file, for what the receiver plays")
    option("--rate", int, 24000, "of the raw samples, in Hz")
    option("--bitrate", int, 750, "750, 1050, 1500 or 3000")
    option("--frames", int, 1, "new frames in a packet")
    option("--repeat", int, 0, "earlier frames in a packet")
    parser.add_argument("--dtx", action="store_true", help="send next to nothing in pauses")
    option("--buffer", float, 0.06, "the seconds that the receiver waits for a packet, to begin with")
    option("--loss", float, 0.05, "the share of packets lost, up to 0.5")
    option("--burst", float, 1.5, "the mean number lost in a row")
    option("--jitter", float, 0.04, "the most seconds that a packet takes")
    option("--seed", int, 0, "of the network's chances")
    options = parser.parse_args()
    if not (0 <= options.loss <= 0.5 and options.burst >= 1 and 0 <= options.jitter <= 60 and options.seed >= 0):
        parser.error("give a --loss from 0 to 0.5, a --burst from 1, a --jitter from 0 to 60 and a --seed from 0")
    if options.target.exists() or not options.target.parent.is_dir():
        parser.error(f"{options.target} exists, or its folder does not; name a new file")
    return options


def main():
    options = parse_options()
    audio, rate = (None, options.rate) if options.source == "-" else lilac_codec.read_audio(options.source)
    codec, processes = lilac_codec.load(bitrate=options.bitrate, runtime="onnx"), multiprocessing.get_context("spawn")
    encoder = codec.stream_encoder(rate)
    sender = lilac_codec.PacketSender(codec, options.frames, options.repeat, dtx=options.dtx)
    lilac_codec.PacketReceiver(codec, options.buffer)  # refuses a bad value before the other process starts
    codec.encode(np.zeros(rate, np.float32), rate)  # the first call is slow
    ready, finished, began = processes.Event(), processes.Event(), processes.Value("d")
    with socket.socket(type=socket.SOCK_DGRAM) as inbox, socket.socket(type=socket.SOCK_DGRAM) as link:
        for end in (inbox, link):
            end.bind((LOOPBACK, 0))
        listener = processes.Process(target=listen, args=(inbox, options, ready, finished, began), daemon=True)
        listener.start()
        while not ready.wait(0.1):
            if not listener.is_alive():
                sys.exit("error: the receiving process failed")
        network, began.value = Network(link, inbox.getsockname(), options), time.monotonic()
        with contextlib.suppress(KeyboardInterrupt):
            for chunk in piped(rate, network) if audio is None else recorded(audio, rate, network):
                network.send(sender.push(encoder.push(chunk)))
        last_frames = encoder.flush()
        network.run_until(time.monotonic() + -encoder.samples % codec.frame_size / codec.sample_rate)
        network.send(sender.push(last_frames) + 3 * sender.flush())  # the end is worth saying three times
        network.run_until(time.monotonic() + options.jitter)
        finished.set()
        listener.join()
    sys.exit(listener.exitcode)


if __name__ == "__main__":
    try:
        main()
    except lilac_codec.LilacError as error:
        sys.exit(f"error: {error}")

"""Tokenise a folder of speech, train a small language model on it, and let the model continue a held-out speaker.

python examples/language_model.py speech/ run/
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import safetensors.torch
import soundfile
import torch

import lilac_codec
from lilac_codec.console import track
from lilac_codec.evaluation.clips import find_clips
from lilac_codec.evaluation.identity import file_digest
from lilac_codec.integrations.language_model import LanguageModel, train

PROMPT_FRAMES = 28  # 3 s
codec = lilac_codec.load()
vocabulary = lilac_codec.Vocabulary()


def split_by_speaker(speech, others):
    """Hold out every eighth speaker, unless others are given. A voice that the model had heard would flatter it."""
    clips = find_clips(speech)
    speakers = sorted({clip.speaker for clip in clips}, key=str)
    held_out = find_clips(others) if others else [clip for clip in clips if clip.speaker in speakers[::8]]
    unheard = {clip.speaker for clip in held_out}
    training = [clip for clip in clips if clip.speaker not in unheard]
    if not training:
        sys.exit(f"error: {speech}: no speaker is left to train on; give two or more, each in a subfolder")
    return training, held_out


def tokenise(clips, folder):
    """Each clip as a flat sequence of ids. The tokens are kept, so a second run need not encode again."""
    for clip in track(clips, len(clips), "Tokenising", "clips"):
        saved = folder / f"{file_digest(clip.path)}.lilac"
        if not saved.exists():
            lilac_codec.write_tokens(codec, codec.encode(*lilac_codec.read_audio(clip.path)), saved)
        yield torch.from_numpy(vocabulary.flatten(lilac_codec.read_tokens(saved)))


def for_minutes(minutes):
    end = time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        yield


def speak(model, prompt, frames, temperature):
    """The audio of the prompt, and then of each new frame as soon as it is sampled."""
    decoder = codec.stream_decoder()
    for ids in itertools.chain([prompt], itertools.islice(model.generate(prompt, temperature), frames)):
        yield decoder.push(vocabulary.unflatten(ids))
    yield decoder.flush()


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("speech", type=Path, help="a folder or a manifest, with several speakers")
    parser.add_argument("out", type=Path, help="a folder for the tokens, the model and continued.wav")
    parser.add_argument("--held-out", type=Path, help="other speakers to score, in place of every eighth")
    parser.add_argument("--minutes", type=float, default=10, help="of training")
    parser.add_argument("--steps", type=int, help="of training, in place of --minutes")
    parser.add_argument("--seconds", type=float, default=7, help="of speech to generate")
    parser.add_argument("--temperature", type=float, default=0.8, help="lower is steadier, and duller")
    parser.add_argument("--force", action="store_true", help="replace an earlier run's model and audio")
    options = parser.parse_args()
    amounts = options.minutes, options.steps, options.seconds, options.temperature
    if not all(0.001 <= amount < float("inf") for amount in amounts if amount is not None):
        parser.error("give --minutes, --steps, --seconds and --temperature of 0.001 or more")
    if not options.force and any((options.out / name).exists() for name in ("lm.safetensors", "continued.wav")):
        parser.error(f"{options.out} holds an earlier run; add --force, or name another folder")
    return options


def main():
    options = parse_options()
    torch.manual_seed(0)
    sets = split_by_speaker(options.speech, options.held_out)
    training, held_out = (list(tokenise(clips, options.out / "tokens")) for clips in sets)
    hours = sum(map(len, training)) / vocabulary.codebooks / codec.frame_rate / 3600
    print(f"Training on {hours:.2f} hours by {len({clip.speaker for clip in sets[0]})} speakers.", flush=True)

    model, began = LanguageModel([vocabulary.codebook_size] * vocabulary.codebooks), time.process_time()
    best = train(model, training, range(options.steps) if options.steps else for_minutes(options.minutes))
    print(f"Trained for {time.process_time() - began:.0f} s of processor time, and kept step {best}.")
    safetensors.torch.save_file(
        model.state_dict(), options.out / "lm.safetensors", {"analysis_id": codec.analysis_id.hex()}
    )

    bits = torch.cat([model.bits(ids) for ids in held_out]).mean()
    print(f"{bits:.1f} of 80 bits a frame on {len({clip.speaker for clip in sets[1]})} held-out speakers.")

    prompt = max(held_out, key=len)[: PROMPT_FRAMES * vocabulary.codebooks]
    with soundfile.SoundFile(options.out / "continued.wav", "w", codec.sample_rate, 1, "FLOAT") as player:
        for audio in speak(model, prompt, round(options.seconds * codec.frame_rate), options.temperature):
            player.write(audio.numpy())
    print(f"Listen to {options.out / 'continued.wav'}.")


if __name__ == "__main__":
    try:
        main()
    except (lilac_codec.LilacError, OSError) as error:
        sys.exit(f"error: {error}")

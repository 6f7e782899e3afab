"""Whether the two runtimes agree: on recordings' tokens, and on each other's decoded audio.

usage: python benchmarks/runtimes.py FOLDER_OF_SPEECH...
"""

import sys
from pathlib import Path

import numpy as np

import lilac_codec
from lilac_codec import find_audio, read_audio


def in_16_bits(audio: np.ndarray) -> np.ndarray:
    return (audio * 2**15).round().clip(-(2**15), 2**15 - 1).astype(np.int16)


def main(folders: list[str]) -> None:
    torch, onnx = (lilac_codec.load(runtime=name) for name in ("torch", "onnx"))
    total, differing = 0, np.zeros(3, int)
    for path in (path for folder in folders for path in find_audio(Path(folder))):
        audio, rate = read_audio(path)
        tokens = torch.encode(audio, rate).numpy()
        found = (
            onnx.encode(audio, rate),
            onnx.encode(in_16_bits(torch.decode(tokens).numpy())),
            torch.encode(in_16_bits(onnx.decode(tokens))).numpy(),
        )
        total += tokens.size
        differing += [(each != tokens).sum() for each in found]
    print(f"| Encoded | Of PyTorch's {total:,} tokens, differing |\n|---|---|")
    rows = "the recording, by ONNX Runtime", "PyTorch's decode, by ONNX Runtime", "ONNX Runtime's decode, by PyTorch"
    for row, count in zip(rows, differing, strict=True):
        print(f"| {row} | {count} |")


if __name__ == "__main__":
    main(sys.argv[1:])

"""Single measurements. `speed.py` runs each in a new process, so that peak memory is the measurement's own.

Only those that need torch import it.
"""

import json
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr
from processes import LILAC, peak_megabytes

import lilac_codec
from lilac_codec.cli.verify import SAMPLE

RUNTIMES = ("onnx", "torch")


def speech(seconds: float, rate: int = 24000) -> np.ndarray:
    return np.resize(soxr.resample(*soundfile.read(SAMPLE, dtype="float32"), rate), round(seconds * rate))


def once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def timed(work: Callable[[], object], budget: float = 3.0, least: int = 1) -> float:
    """The median seconds of as many runs as fill `budget`, and no fewer than `least`."""
    runs: list[float] = []
    while sum(runs) < budget or len(runs) < least:
        runs.append(once(work))
    return statistics.median(runs)


def weights(folder: Path) -> None:
    import contenders

    contenders.write_random_weights(folder)


def coding(folder: Path, name: str, lengths: list[float], budget: float) -> list[dict[str, float]]:
    """`name` is a runtime of the compact model, or a contender. Lengths must rise, since peak memory never falls."""
    codec = _warmed_up(name, folder)
    least = 3 if name in (*RUNTIMES, "encodec") else 1  # the limit on speed rests on these, and a first run is slow
    return [_cost(codec, seconds, budget, least) for seconds in lengths]


def published(folder: Path, seconds: float, budget: float) -> dict[str, float]:
    """Also the float32 matrix rate in GFLOP/s. A shared machine's wanders, so it is taken just before and after."""
    import torch

    def rate() -> float:
        matrix, product = torch.randn(2048, 2048), torch.zeros(2048, 2048)
        return 2 * 2048**3 / timed(lambda: torch.mm(matrix, matrix, out=product), budget / 2) / 1e9

    codec = _warmed_up("published", folder)
    before, cost = rate(), _cost(codec, seconds, budget)
    return cost | {"rate": (before + rate()) / 2, "threads": torch.get_num_threads()}


def live(folder: Path, runtime: str, seconds: float) -> dict[str, float]:
    """Encoding and decoding a frame a call: the share of real time, and the seconds of the slowest frame."""
    codec, audio = lilac_codec.load(runtime=runtime), speech(seconds)

    def stream(samples: np.ndarray) -> list[float]:
        encoder, decoder = codec.stream_encoder(), codec.stream_decoder()
        frames = np.split(samples, range(codec.frame_size, len(samples), codec.frame_size))
        return [once(lambda frame=frame: decoder.push(encoder.push(frame))) for frame in frames]

    stream(speech(1))
    calls = stream(audio)
    return {"share": sum(calls) / seconds, "slowest": max(calls)}


def corpus(folder: Path, clips: int, seconds: float) -> float:
    """Seconds for the whole command on a folder of short clips."""
    (folder / "clips").mkdir()
    clip = speech(seconds)
    for index in range(clips):
        soundfile.write(folder / "clips" / f"{index}.wav", np.roll(clip, 997 * index), 24000)
    return once(lambda: _run(*LILAC, "encode", folder / "clips", folder / "tokens"))


def start_up(folder: Path, seconds: float, budget: float) -> dict[str, float]:
    """Median seconds of whole processes, which take turns."""
    clip, tokens = folder / "short.wav", folder / "short.lilac"
    soundfile.write(clip, speech(seconds), 24000)
    commands = {
        **{name: [*LILAC, "encode", "--force", "--runtime", name, clip, tokens] for name in RUNTIMES},
        "import torch": [sys.executable, "-c", "import torch"],
        "help": [*LILAC, "--help"],
        "info": [*LILAC, "info", tokens],
    }
    rounds = [[once(partial(_run, *command)) for command in commands.values()] for _ in range(math.ceil(2 * budget))]
    return dict(zip(commands, np.median(rounds, 0).tolist(), strict=True))


def training(folder: Path, stage_name: str, *overrides: str) -> float:
    """Seconds of audio that a stage of the compact recipe gets through in a second, making the examples included."""
    from lilac_codec.models.compact import CompactModel
    from lilac_codec.training.batches import Batches
    from lilac_codec.training.cluster import Cluster
    from lilac_codec.training.recipe import DataSettings, load_recipe
    from lilac_codec.training.sources import open_corpus
    from lilac_codec.training.trainer import Trainer

    recipe = load_recipe("compact", overrides)
    stage, data = recipe.stages[recipe.stage_index(stage_name)], open_corpus([SAMPLE], DataSettings(), folder / "cache")
    model = CompactModel(recipe.model)
    model.load_state_dict(lilac_codec.load().model.state_dict(), strict=False)  # that recipe has no refiner
    trainer = Trainer(recipe.task_type(model, stage), Cluster("cpu", recipe.run.precision), 1)
    batches = enumerate(Batches(recipe.task_type, data, stage, 0, range(stage.batch_size)).from_step(0, workers=0))

    def steps(number: int) -> None:
        for _, (index, batch) in zip(range(number), batches, strict=False):
            trainer.step(batch, index, seed_of=int)

    steps(13)  # the optimiser does extra work in its first steps, and then once in 24
    return 24 * stage.batch_size * stage.crop_samples / 24000 / timed(lambda: steps(24))


def _warmed_up(name: str, folder: Path) -> Any:
    if name in RUNTIMES:
        codec = lilac_codec.load(runtime=name)
    else:
        import contenders

        codec = contenders.load(name, folder)
    codec.decode(codec.encode(speech(0.2, codec.sample_rate)))
    return codec


def _cost(codec: Any, seconds: float, budget: float, least: int = 1) -> dict[str, float]:
    """Seconds of work for each second of audio, and the process's peak memory in MB."""
    audio, last = speech(seconds, codec.sample_rate), {}
    encode = timed(lambda: last.update(encoded=codec.encode(audio)), budget, least)
    decode = timed(lambda: codec.decode(last["encoded"]), budget, least)
    return {"seconds": seconds, "encode": encode / seconds, "decode": decode / seconds, "memory": peak_megabytes()}


def _run(*command: str | Path) -> None:
    subprocess.run(command, check=True, capture_output=True)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](Path(sys.argv[2]), *json.loads(sys.argv[3]))))

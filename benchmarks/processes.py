"""The time and the peak memory of a process."""

import json
import resource
import subprocess
import sys
import time
from typing import NamedTuple

LILAC = [sys.executable, "-m", "lilac_codec.cli"]


class Cost(NamedTuple):
    output: str
    seconds: float
    processor_seconds: float
    megabytes: float


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def cost_of(*command: object) -> Cost:
    """Runs `command` from a small process in between, since a child's peak starts from its parent's."""
    return Cost(*json.loads(subprocess.check_output([sys.executable, __file__, *map(str, command)])))


if __name__ == "__main__":
    start = time.perf_counter()
    output = subprocess.check_output(sys.argv[1:], text=True)
    seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    print(json.dumps(Cost(output, seconds, usage.ru_utime + usage.ru_stime, peak_megabytes(resource.RUSAGE_CHILDREN))))

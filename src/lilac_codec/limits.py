"""How much input is taken without `--no-limits`. Each limit is far above real use, and stops a small file that lies."""

MAX_SECONDS = 72 * 3600  # the longest audiobooks run for two to three days
MAX_TOKENS = 50_000_000  # in a file or an array: 72 hours at 750 b/s, and 400 MB as int64
MAX_SEARCHED = 8_000_000  # bytes that salvage tries as the start or the end of a chunk: about half a minute
MAX_CHANNELS = 1024
RATES = range(1000, 768_001)  # Hz
# In a model file's configuration, by how a setting's name ends. The published network is 256 wide and 4 deep.
MAX_SIZES = {"width": 4096, "depth": 64, "couplings": 64}
ROUNDING_SECONDS = 0.05  # an excerpt may pass the end by this much, since people and programs round their times
_LOUD = 8  # 18 dB over full scale, which no mix and no decoder's overshoot reaches


def scale_warning(peak: float) -> str | None:
    """What to say of floats whose largest magnitude is `peak`, if they seem to be integers that were not scaled."""
    if peak <= _LOUD:
        return None
    bits = next((bits for bits in (8, 16, 24) if peak <= 2**bits), 32)
    scale = f"they look like {bits}-bit integers, so divide them by {2 ** (bits - 1)}"
    return f"samples lie far outside [-1, 1], and were left so; {scale}"


def past_end_warning(ends_at: float, duration: float | None) -> str:
    return f"ends at {ends_at:.2f} s, so --duration {duration:g} goes past its end"


def beyond_limit(name: str, what: str, limit: str) -> str:
    """The message for input past a limit, as in `a.flac: holds 100 hours, beyond the limit of 72 hours; ...`."""
    return f"{name}: {what}, beyond the limit of {limit}; if that is right, pass --no-limits (limits=False in Python)"

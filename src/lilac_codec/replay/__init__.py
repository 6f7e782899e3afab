"""A live stream repeats hundreds of tiny operations for each frame, and calling them costs more than their arithmetic.

So a stream on a CPU records one frame's operations, and replays them through NumPy on the tensors of that recording,
as a CUDA graph does on a GPU. The model's code stays the only description of the model.
"""

from lilac_codec.replay.replayer import Replayer

__all__ = ["Replayer"]

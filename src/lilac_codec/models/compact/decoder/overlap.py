"""Overlap-add, of windows of samples and of the networks' steps."""

import torch
import torch.nn.functional as F
from torch import Tensor

from lilac_codec.models.compact.analysis.constants import BLOCKS
from lilac_codec.models.compact.analysis.layers import shifted
from lilac_codec.models.state import Slot, StreamState

STEPS = BLOCKS // 2  # in a frame
# A frame also has a say in so many steps before it. With the 4 blocks that the synthesiser and the refiner wait for,
# that is a lookahead of one frame.
EARLIER = 2


def overlap_add(windows: Tensor) -> Tensor:
    """`[batch, n + 3, 4 × hop]` to the `[batch, n × hop]` samples that four of the windows cover."""
    quarters = windows.unflatten(-1, (4, windows.shape[-1] // 4)).unbind(2)
    parts = [shifted(quarter, 4)[3 - index] for index, quarter in enumerate(quarters)]
    return (parts[0] + parts[1] + parts[2] + parts[3]).flatten(1)


def overlap_steps(frames: Tensor, slot: Slot, state: StreamState) -> Tensor:
    """Each frame's own steps and then its earlier ones, `[batch, frames, 6 × width]`, to `[batch, steps, width]`."""
    width = int(frames.shape[-1]) // (STEPS + EARLIER)
    own, earlier = frames.unflatten(-1, (STEPS + EARLIER, width)).split([STEPS, EARLIER], -2)
    both = torch.cat([own, F.pad(earlier, (0, 0, 0, STEPS - EARLIER))], -1).flatten(1, 2)
    own, earlier = state.window(slot, both, 0, EARLIER).split(width, -1)
    return own[:, :-EARLIER] + earlier[:, EARLIER:]

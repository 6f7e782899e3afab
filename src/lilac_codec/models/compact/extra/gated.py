"""A linear map that adapts to its context."""

from torch import Tensor, nn


class Gated(nn.Module):
    """Linear in `x`, with no offset, by a matrix that `context` chooses: as in Memisevic's gated autoencoders (2013).

    In the analysis, that keeps the values smooth under noise. In the decoder, it keeps the extra tokens from changing
    the sound on average, so distances cannot teach it to blur what the fill has learned to make natural.
    """

    def __init__(self, inputs: int, width: int, outputs: int, context: int, scale: float = 1) -> None:
        super().__init__()
        self.direct, self.gate = nn.Linear(inputs, outputs, bias=False), nn.Linear(context, width)
        self.up, self.down = nn.Linear(inputs, width, bias=False), nn.Linear(width, outputs, bias=False)
        self.direct.weight.data.mul_(scale)
        self.down.weight.data.mul_(scale)

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        return self.direct(x) + self.down(2 * self.gate(context).sigmoid() * self.up(x))

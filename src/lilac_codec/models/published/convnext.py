"""ConvNeXt blocks and the residual nets made of them, where nearly all of the arithmetic is."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from lilac_codec.models.precision import full_precision

KERNEL = 7
EXPANSION = 4
NORM_EPSILON = 1e-5
LOG_FREQUENCY_LIMIT = 20
# Steps in a tile. On a CPU the wide layer of one stays in cache; elsewhere tiles only bound the memory.
TILE_STEPS_PER_THREAD = 512
ACCELERATOR_TILE_STEPS = 65536


class ConvNeXtBlock(nn.Module):
    """`x + narrow(snake(widen(norm(depthwise(x)))))`, the norm spanning the channels and all the time of one clip.

    With gradients it runs as whole tensors. Without, it runs in tiles and never holds the wide layer of a whole clip.
    """

    def __init__(self, width: int, kernel: int = KERNEL) -> None:
        super().__init__()
        self.depthwise = nn.Conv1d(width, width, kernel, groups=width)
        self.norm_scale = nn.Parameter(torch.ones(width))
        self.norm_shift = nn.Parameter(torch.zeros(width))
        self.widen = nn.Linear(width, EXPANSION * width)
        self.log_frequency = nn.Parameter(torch.zeros(EXPANSION * width))
        self.narrow = nn.Linear(EXPANSION * width, width)

    def forward(self, x: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return self._whole(x)
        with full_precision(x.device):
            return self.tiled(x.to(self.norm_scale.dtype))

    def _whole(self, x: Tensor) -> Tensor:
        widen, bias, narrow = self._folded()
        phase = F.linear(F.layer_norm(self._convolve(x), x.shape[1:], eps=NORM_EPSILON), widen, bias)
        return x + F.linear(_Snake.apply(phase), narrow, self.narrow.bias)

    def tiled(self, x: Tensor, stem: nn.Linear | None = None, head: nn.Linear | None = None) -> Tensor:
        """`head(self(stem(x)))`, without gradients.

        Between the stem and Snake, and between Snake and the head, each clip's map is linear. Multiplied out, it takes
        the few channels at that end in place of the block's width, which spares most of one matrix product.
        """
        widen, bias, narrow = self._folded()
        shift: Tensor = self.narrow.bias
        skip = stem(x) if stem else x
        inputs = outputs = self._convolve(skip).contiguous()
        mean, scale = _center_(inputs)
        if stem and (stem.in_features + 1) * self.depthwise.kernel_size[0] < stem.out_features:
            inputs, basis = self._factored(x, stem, mean)
            widen = widen @ basis
        if head:
            outputs = skip = head(skip)
            shift, narrow = head.weight @ shift, head.weight @ narrow
        steps = TILE_STEPS_PER_THREAD * torch.get_num_threads() if x.is_cpu else ACCELERATOR_TILE_STEPS
        phases, sines = x.new_empty(2, min(steps, x.shape[0] * x.shape[1]), len(bias))
        tiles = (whole.flatten(0, 1).split(steps) for whole in (inputs.mul_(scale), skip, outputs))
        for tile, residual, result in zip(*tiles, strict=True):
            phase = torch.addmm(bias, tile, widen.T, out=phases[: len(tile)])
            sine = torch.sin(phase, out=sines[: len(tile)])
            # The tile has been read, so the result may take its place.
            torch.add(residual, shift, out=result).addmm_(phase.addcmul_(sine, sine), narrow.T)
        return outputs

    def _factored(self, x: Tensor, stem: nn.Linear, mean: Tensor) -> tuple[Tensor, Tensor]:
        """`[batch, time, terms]` and `[width, terms]`, whose product is `depthwise(stem(x)) - mean`."""
        taps, offset = self.depthwise.weight, self.depthwise.bias
        assert offset is not None
        ones, reach = torch.ones_like(x[..., :1]), taps.shape[2] // 2
        # The stem's bias is a channel like the others, since the convolution's padding is without it.
        windows = F.pad(torch.cat([x, ones], 2), (0, 0, reach, reach)).unfold(1, taps.shape[2], 1).flatten(2)
        kernels = (torch.column_stack([stem.weight, stem.bias])[..., None] * taps).flatten(1)
        terms = torch.cat([windows, ones, -mean * ones], 2)
        return terms, torch.column_stack([kernels, offset, torch.ones_like(offset)])

    def _convolve(self, x: Tensor) -> Tensor:
        """Time-major data is a channels-last image of height 1, which the 2-D kernels take without a copy."""
        weight = self.depthwise.weight.unsqueeze(2)
        image = x.unsqueeze(1).permute(0, 3, 1, 2)
        image = F.conv2d(image, weight, self.depthwise.bias, padding=(0, weight.shape[-1] // 2), groups=len(weight))
        return image.permute(0, 2, 3, 1).squeeze(1)

    def _folded(self) -> tuple[Tensor, Tensor, Tensor]:
        """The wide layer's weight and bias and the narrow one's weight, with the norm's and Snake's factors in them.

        Snake is `h + sin²(a·h)/a = (p + sin²p)/a` for the phase `p = a·h`, so `a` moves into the layers on each side.
        """
        frequency = self.log_frequency.clamp(-LOG_FREQUENCY_LIMIT, LOG_FREQUENCY_LIMIT).exp()
        widen = self.widen.weight * frequency[:, None]
        bias = torch.addmv(self.widen.bias * frequency, widen, self.norm_shift)
        return widen * self.norm_scale, bias, self.narrow.weight / frequency


class _Snake(torch.autograd.Function):
    """`p + sin²p`. Its derivative `1 + sin 2p` takes fewer passes over the wide layer than autograd's."""

    @staticmethod
    def forward(context: Any, phase: Tensor) -> Tensor:
        context.save_for_backward(phase)
        sine = phase.sin()
        return torch.addcmul(phase, sine, sine, out=sine)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (phase,) = context.saved_tensors
        return (2 * phase).sin_().add_(1).mul_(gradient)


def _center_(y: Tensor) -> tuple[Tensor, Tensor]:
    """Take each clip's mean off, in place, and return it with the factor that gives variance 1.

    Summing step by step keeps float32 accurate on long clips.
    """
    mean = y.mean(2, keepdim=True).mean(1, keepdim=True)
    variance = torch.linalg.vector_norm(y.sub_(mean), dim=2, keepdim=True).square().mean(1, keepdim=True) / y.shape[2]
    return mean, (variance + NORM_EPSILON).rsqrt()


class ResidualNet(nn.Module):
    """`[batch, time, inputs]` to `[batch, time, outputs]`. It starts as the zero function."""

    def __init__(self, inputs: int, outputs: int, hidden: int, depth: int) -> None:
        super().__init__()
        self.stem = nn.Linear(inputs, hidden)
        self.blocks = nn.ModuleList(ConvNeXtBlock(hidden) for _ in range(depth))
        self.head = nn.Linear(hidden, outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, x: Tensor) -> Tensor:
        blocks: list[Any] = list(self.blocks)
        if torch.is_grad_enabled():
            for layer in (self.stem, *blocks, self.head):
                x = layer(x)
            return x
        with full_precision(x.device):
            x = x.to(self.stem.weight.dtype)
            for block in blocks:
                first, last = block is blocks[0], block is blocks[-1]
                x = block.tiled(x, self.stem if first else None, self.head if last else None)
        return x

"""Gradient descent on positions that are drawn ever more strongly to whole numbers (graduated non-convexity).

Rounding only at the end would undo much of the gain. This way the values that settle late make up for the others.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lilac_codec.models.space import SearchSpace
from lilac_codec.search.distance import Distance
from lilac_codec.search.efforts import Budget

# In quantiser steps, and chosen on validation speech.
_RATE, _PULL, _JITTER = 0.18, 1.5, 0.4
_MOMENTUM, _SCALE_MEMORY = 0.7, 0.95
# For a squared step from the analysis, which knows what the distance does not: which tokens sound natural.
# In a pause it is higher, since noise that follows the input's every ripple sounds worse than steady noise.
_STRAYING_WEIGHT, _STRAYING_IN_PAUSES = 0.004, 0.016
_STRAIN_WEIGHT = 0.3
_CORRECTION_MEMORY = 0.6


class _Objective:
    """The distance, to be descended. Every render has a new seed, so that no gain rests on one draw of the noise."""

    def __init__(self, space: SearchSpace, distance: Distance, steps_per_render: int) -> None:
        self.space, self.distance, self.steps_per_render = space, distance, steps_per_render
        self.correction = distance.floor.new_ones(())

    def __call__(self, positions: Tensor, step: int) -> Tensor:
        space, bank, floor = self.space, self.distance.bank, self.distance.floor
        if self.steps_per_render == 1:
            powers, strain = space.render(positions, bank, seed=step + 1)
            return self.distance(powers) + _STRAIN_WEIGHT * strain
        forecast = space.forecast(positions, bank) + floor
        if step % self.steps_per_render == 0:
            with torch.no_grad():  # what the forecast leaves out, as a ratio of loudnesses, which averages well
                ratio = ((space.render(positions, bank, seed=step + 1)[0] + floor) / forecast) ** 0.25
            self.correction = ratio.lerp(self.correction, _CORRECTION_MEMORY) if step else ratio
        return self.distance((forecast * self.correction**4 - floor).relu())


@torch.enable_grad()
def descend(
    space: SearchSpace,
    distance: Distance,
    analysed: Tensor,
    low: Tensor,
    high: Tensor,
    budget: Budget,
    report: Callable[[float], None],
) -> Tensor:
    """Whole positions from `low` to `high`, starting from `analysed`. `report` is told the share of the work done."""
    steps_per_render = budget.steps_per_render if space.has_forecast else 1
    objective, steps = _Objective(space, distance, steps_per_render), budget.renders * steps_per_render
    generator = torch.Generator().manual_seed(0)
    point = start = analysed.clamp(low, high)
    straying = _STRAYING_WEIGHT + _STRAYING_IN_PAUSES * distance.pauses(point.shape[1])
    momentum = scale = torch.zeros_like(point)
    for step in range(steps):
        done = step / max(steps - 1, 1)
        jitter = _JITTER * (1 - done) * (torch.rand(point.shape, generator=generator).to(point) - 0.5)
        trial = torch.where(low < high, point + jitter, point).requires_grad_()
        loss = objective(trial, step) + (straying * (trial - start).square()).sum()
        gradient = torch.autograd.grad(loss, trial)[0].nan_to_num(0, 0, 0)
        # Adam's step, which gives a faint frame's values the same pace against the pull as a loud one's.
        momentum, scale = gradient.lerp(momentum, _MOMENTUM), gradient.square().lerp(scale, _SCALE_MEMORY)
        slope = momentum / (1 - _MOMENTUM ** (step + 1)) / ((scale / (1 - _SCALE_MEMORY ** (step + 1))).sqrt() + 1e-8)
        pull = _PULL * done**1.5 * torch.sin(2 * math.pi * point)
        point = (point - _RATE * (slope + pull)).clamp(low, high)
        report(step / steps)
    return point.round()

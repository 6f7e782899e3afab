"""Gradient descent on positions that are drawn ever more strongly to whole numbers (graduated non-convexity).

Rounding only at the end would undo much of the gain. This way the values that settle late make up for the others.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lilac_codec.models.space import SearchSpace
from lilac_codec.search.distance import Distance

# In quantiser steps, and chosen on validation speech.
_RATE, _PULL, _JITTER = 0.18, 1.5, 0.4
_MOMENTUM, _SCALE_MEMORY = 0.7, 0.95
# For a squared step from the analysis, which knows what the distance does not: which tokens sound natural.
# In a pause it is higher, since noise that follows the input's every ripple sounds worse than steady noise.
_STRAYING_WEIGHT, _STRAYING_IN_PAUSES = 0.004, 0.016
_STEPS_PER_RENDER = 6  # on a forecast
_REMEMBERED = 0.25  # the share of all renders over which the forecast's correction is averaged


class _Objective:
    """The distance, to be descended. Every render has a new seed, so that no gain rests on one draw of the noise."""

    def __init__(self, space: SearchSpace, distance: Distance, renders: int) -> None:
        self.space, self.distance, self.renders = space, distance, renders
        self.steps = renders * _STEPS_PER_RENDER if space.has_forecast else renders
        self.correction = distance.floor.new_ones(())  # what the forecast leaves out, as a ratio of loudnesses

    def __call__(self, positions: Tensor, step: int) -> Tensor:
        space, distance, floor = self.space, self.distance, self.distance.floor
        if not space.has_forecast:
            return distance(distance.bands(space.render(positions, seed=step + 1)))
        forecast = space.forecast(positions, distance.bank) + floor
        if step % _STEPS_PER_RENDER == 0:
            count = step // _STEPS_PER_RENDER + 1
            with torch.no_grad():
                ratio = ((distance.bands(space.render(positions, seed=count)) + floor) / forecast) ** 0.25
            self.correction = self.correction.lerp(ratio, 1 / max(min(count, _REMEMBERED * self.renders), 1))
        return distance((forecast * self.correction**4 - floor).relu())


@torch.enable_grad()
def descend(
    space: SearchSpace,
    distance: Distance,
    analysed: Tensor,
    low: Tensor,
    high: Tensor,
    renders: int,
    report: Callable[[float], None],
) -> Tensor:
    """Whole positions from `low` to `high`, starting from `analysed`. `report` is told the share of the work done."""
    objective, generator = _Objective(space, distance, renders), torch.Generator().manual_seed(0)
    steps = objective.steps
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

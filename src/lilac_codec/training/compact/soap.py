"""SOAP (Vyas and others, 2024): Adam, run in the eigenbasis of each weight matrix's gradient covariance.

PyTorch's own matrix optimiser, Muon, works in bfloat16 and at every step, which takes longer than the rest of
the step on most CPUs. Here the costly part is done now and then, and only for a matrix's short sides.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_COVARIANCE_EVERY, _BASIS_EVERY = 2, 24  # steps
_COVARIANCE_DECAY = 0.97


class Soap(torch.optim.Optimizer):
    def __init__(
        self, matrices: Iterable[Any], lr: float, betas: tuple[float, float], weight_decay: float, longest_side: int
    ) -> None:
        super().__init__(matrices, {"lr": lr, "betas": betas, "weight_decay": weight_decay})
        self.longest_side = longest_side

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for matrix in group["params"]:
                if matrix.grad is not None:
                    direction = self._direction(matrix.grad, self.state[matrix], *group["betas"])
                    matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])

    def _direction(self, gradient: Tensor, state: dict[str, Any], beta1: float, beta2: float) -> Tensor:
        sides = [side for side, size in enumerate(gradient.shape) if size <= self.longest_side]
        if not state:
            state.update(step=torch.tensor(0.0), mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for side in sides:
                state[f"basis{side}"] = torch.eye(gradient.shape[side], device=gradient.device)
                state[f"covariance{side}"] = torch.zeros_like(state[f"basis{side}"])
        state["step"] += 1
        step = int(state["step"])

        rotated = gradient
        for side in sides:
            rotated = _along(rotated, state[f"basis{side}"], side)
        state["mean"].lerp_(rotated, 1 - beta1)
        state["square"].mul_(beta2).addcmul_(rotated, rotated, value=1 - beta2)
        direction = state["mean"] / state["square"].sqrt().add_(1e-10)
        direction *= (1 - beta2**step) ** 0.5 / (1 - beta1**step)

        for side in sides:
            direction = _along(direction, state[f"basis{side}"].T, side)
            if step % _COVARIANCE_EVERY == 0:
                rows = gradient.T if side else gradient
                state[f"covariance{side}"].addmm_(rows, rows.T, beta=_COVARIANCE_DECAY)
            if step % _BASIS_EVERY == 0 or step in (4, 12):
                _follow_eigenbasis(state, side)
        return direction


def _along(matrix: Tensor, basis: Tensor, side: int) -> Tensor:
    return matrix @ basis if side else basis.T @ matrix


def _follow_eigenbasis(state: dict[str, Any], side: int) -> None:
    """One step of orthogonal iteration, with both moments carried into the new basis."""
    old, covariance = state[f"basis{side}"], state[f"covariance{side}"]
    stretched = covariance / covariance.trace().clamp_min(1e-30) @ old + 1e-7 * old
    new = torch.linalg.qr(stretched[:, (old * stretched).sum(0).argsort(descending=True, stable=True)]).Q
    change = old.T @ new
    state["mean"] = _along(state["mean"], change, side)
    state["square"] = _along(state["square"], change.square(), side)
    state[f"basis{side}"] = new.contiguous()

"""The step size and the stopping rule of stochastic training."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

BuildOptimizer = Callable[[Iterable[Any]], Optimizer]
BuildScheduler = Callable[[Optimizer], LRScheduler]

FIRST_RATE, DRIFT_LIMIT = 0.05, 1.0
AVERAGED_EPOCHS = 8
LEAST_STEPS = 25  # between two looks. Over fewer, a steady drift would pass for noise.


@dataclasses.dataclass
class Schedule:
    """Halve the step size whenever the parameters stop drifting, then average them.

    A noisy loss cannot show whether a fit still improves, but the path can. Adam's steps have a
    size of about ``learning_rate``, so n steps of pure noise move a parameter by at most about
    ``learning_rate * sqrt(n)``. An epoch has settled if its mean lies nearer than that to the
    previous epoch's. Each settled epoch halves the step size. Epochs of fewer than `LEAST_STEPS`
    are pooled, and count as one.

    After ``halvings`` of them, the estimate is the mean of `AVERAGED_EPOCHS` in a row that stay
    within twice that limit. Steps in a gradient with noise σ raise the loss by about
    ``learning_rate * σ / 4`` for each parameter. If that comes to less than ``tolerance`` the fit
    ends; otherwise the step size halves again, and the averaging starts over.
    """

    learning_rate: float
    halvings: int
    tolerance: float
    previous: list[Tensor] = dataclasses.field(default_factory=list)
    settled: list[Tensor] = dataclasses.field(default_factory=list)  # the sum of their means
    num_settled: int = 0
    drift: float = math.inf

    @property
    def converged(self) -> bool:
        return self.num_settled >= AVERAGED_EPOCHS

    def observe(self, means: list[Tensor], steps: int, noise: float) -> None:
        """Take in each parameter's mean over an epoch of ``steps`` steps, and the sum of all σ."""
        previous, self.previous = self.previous, means
        if not previous:
            return
        move = max(_size(a - b.to(a)) for a, b in zip(means, previous, strict=True))
        self.drift = move / (self.learning_rate * math.sqrt(steps))
        if self.drift > DRIFT_LIMIT * (1 if self.halvings else 2):
            self.settled, self.num_settled = [], 0
        elif self.halvings:
            self.learning_rate, self.halvings = self.learning_rate / 2, self.halvings - 1
        else:
            sums = self.settled or [torch.zeros_like(mean) for mean in means]
            self.settled = [total.to(a) + a for total, a in zip(sums, means, strict=True)]
            self.num_settled += 1
            if self.converged and self.learning_rate * noise / 4 > self.tolerance:
                self.learning_rate, self.settled, self.num_settled = self.learning_rate / 2, [], 0

    def estimate(self) -> list[Tensor]:
        return [total / self.num_settled for total in self.settled]


def _size(moves: Tensor) -> float:
    """Their root mean square, unless one stands out from what so many would do by chance."""
    largest = moves.abs().max().item() / math.sqrt(1 + 2 * math.log(moves.numel()))
    return max(moves.square().mean().sqrt().item(), largest)

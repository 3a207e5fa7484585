"""The step size and the stopping rule of stochastic training."""

import dataclasses
import math

import torch
from torch import Tensor

DRIFT_LIMIT = 1.0
AVERAGED_EPOCHS = 8


@dataclasses.dataclass
class Schedule:
    """Halve the step size whenever the parameters stop drifting, then average them.

    A noisy loss cannot show whether a fit still improves, but the path can. Adam's steps have a
    size of about ``learning_rate``, so n steps of pure noise move a parameter by at most about
    ``learning_rate * sqrt(n)``. An epoch has settled if its mean lies nearer than that to the
    previous epoch's, in root mean square over each tensor. Each settled epoch halves the step
    size. After ``halvings`` of them, the fit ends once `AVERAGED_EPOCHS` in a row have settled,
    and the estimate is their mean.
    """

    learning_rate: float
    halvings: int
    previous: list[Tensor] = dataclasses.field(default_factory=list)
    settled: list[Tensor] = dataclasses.field(default_factory=list)  # the sum of their means
    num_settled: int = 0
    drift: float = math.inf

    @property
    def converged(self) -> bool:
        return self.num_settled >= AVERAGED_EPOCHS

    def observe(self, means: list[Tensor], steps: int) -> None:
        """Take in each parameter's mean over an epoch of ``steps`` steps."""
        previous, self.previous = self.previous, means
        if not previous:
            return
        moves = [(a - b.to(a)).square().mean() for a, b in zip(means, previous, strict=True)]
        self.drift = math.sqrt(torch.stack(moves).max().item() / steps) / self.learning_rate
        if self.drift > DRIFT_LIMIT * (1 if self.halvings else 2):
            self.settled, self.num_settled = [], 0
        elif self.halvings:
            self.learning_rate, self.halvings = self.learning_rate / 2, self.halvings - 1
        else:
            sums = self.settled or [torch.zeros_like(mean) for mean in means]
            self.settled = [total.to(a) + a for total, a in zip(sums, means, strict=True)]
            self.num_settled += 1

    def estimate(self) -> list[Tensor]:
        return [total / self.num_settled for total in self.settled]

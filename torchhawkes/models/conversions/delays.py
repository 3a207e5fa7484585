"""The likelihood of conversions, from each click's two scores.

The scores are ``[N, 2]``: the log-odds of converting, and the logarithm of the delay's rate.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchhawkes.data import Clicks

SPACING = 0.2  # of the grid of log rates
MAX_SPREAD = 30.0  # of a log rate, from the intercept


class Claims(NamedTuple):
    """``[N]`` each: a click's conversions, the sum of their delays, and how long it has waited."""

    counts: Tensor
    delays: Tensor
    waits: Tensor

    @classmethod
    def known(cls, clicks: Clicks) -> "Claims":
        """Those of the conversions that name their click."""
        times = clicks.times
        columns = (
            clicks.converted * 1.0,
            np.nan_to_num(clicks.conversions - times),
            clicks.end - times,
        )
        return cls(*map(torch.from_numpy, columns))


def thinned(scores: Tensor, claims: Claims, scale: Tensor | float) -> Tensor:
    """Σ log(α p κ) − α Σ p K, where κ and K are the delay's density and CDF."""
    chances, rates = logsigmoid(scores[:, 0]), scores[:, 1].exp()
    logs = claims.counts @ (chances + scores[:, 1] + torch.as_tensor(scale).log())
    return logs - claims.delays @ rates - scale * expected(scores, claims.waits).sum()


def delayed_feedback(scores: Tensor, claims: Claims) -> Tensor:
    """Each click converts once or never (Chapelle, 2014): log(p κ), or else log(1 − p K)."""
    chances, rates = logsigmoid(scores[:, 0]), scores[:, 1].exp()
    silent = chances + torch.logaddexp(-scores[:, 0], -rates * claims.waits)
    return (chances + scores[:, 1] - rates * claims.delays).where(claims.counts > 0, silent).sum()


def logistic(scores: Tensor, claims: Claims) -> Tensor:
    """A click that has not converted yet counts as one that never will."""
    return logsigmoid(scores[:, 0] * (2 * claims.counts - 1)).sum()


def expected(scores: Tensor, waits: Tensor | float) -> Tensor:
    """``[N]``, p K: the chance of a conversion within ``waits`` of each click."""
    return -scores[:, 0].sigmoid() * (-scores[:, 1].exp() * waits).expm1()


def arrivals(scores: Tensor, clicks: Clicks, at: Tensor) -> Tensor:
    """Σ p κ over the clicks up to each of the rising times ``at``, in time linear in both."""
    if not (len(at) and len(clicks)):
        return scores.new_zeros(len(at))
    scores = scores.double()
    heights = scores[:, 0].sigmoid() * scores[:, 1].exp()
    return _Arrivals.apply(heights.cpu(), scores[:, 1].cpu(), clicks.times, at.cpu().numpy()).to(
        scores
    )


class _Arrivals(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, heights: Tensor, log_rates: Tensor, times: Any, at: Any) -> Tensor:
        from torchhawkes.ops.cpu import conversions as loops

        places = log_rates.detach().numpy() / SPACING
        lowest, highest = int(places.min()) - loops.POINTS, int(places.max()) + loops.POINTS
        grid = (places - lowest, np.exp(SPACING * np.arange(lowest, highest)), at)
        context.save_for_backward(heights, log_rates)
        context.times, context.grid = times, grid
        values = loops.arrivals(times, heights.detach().contiguous().numpy(), *grid)
        return torch.from_numpy(values.clip(min=0))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        from torchhawkes.ops.cpu import conversions as loops

        heights, log_rates = context.saved_tensors
        sums = loops.claims(context.times, *context.grid, gradients.contiguous().numpy())
        total, lagged = torch.from_numpy(sums).T
        return total, -heights * log_rates.exp() * lagged, None, None

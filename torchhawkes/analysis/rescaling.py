"""Residuals by time rescaling, and a test of fit on them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models import Hawkes

EXACT_UP_TO = 10_000


class GoodnessOfFit(NamedTuple):
    """Kolmogorov–Smirnov tests of the residuals against Exp(1), pooled and by type.

    Attributes:
        statistics, pvalues: ``[D]``. A type with no events has zero, and its chance of none.
        correlation, independence_pvalue: Of the ranks of each pooled residual and the next.
    """

    statistic: float
    pvalue: float
    statistics: Tensor
    pvalues: Tensor
    correlation: float
    independence_pvalue: float


@torch.no_grad()
def residuals(model: Hawkes, events: Events) -> list[Tensor]:
    """For each type, the integral of its intensity between its scored events: Exp(1) if it fits.

    The first runs from the window's start. Sequences are laid end to end, with what is left after
    one's last event carried into the next, so that short ones do not favour short gaps.

    Example:
        >>> residuals(Hawkes(1, baseline=2.0, adjacency=0.0), Events([1.0, 1.5]))[0].tolist()
        [2.0, 1.0]
    """
    return _rescaled(model, events)[0]


@torch.no_grad()
def pooled_residuals(model: Hawkes, events: Events) -> Tensor:
    """All of `residuals`, with the types laid end to end too, so that rare ones bias nothing."""
    return _pooled(*_rescaled(model, events))


def _rescaled(model: Hawkes, events: Events) -> tuple[list[Tensor], Tensor]:
    """The residuals, and each type's whole integral."""
    totals, whole = model.compensator(events).double(), model.expected_counts(events).double()
    totals = totals + (whole.cumsum(0) - whole)[events.sequence_ids, events.types]
    order = events.types[events.scored].argsort(stable=True)
    by_type = totals[events.scored][order].split(events.counts.tolist())
    return [own.diff(prepend=own.new_zeros(1)).clamp(min=0) for own in by_type], whole.sum(0)


def _pooled(gaps: list[Tensor], integrals: Tensor) -> Tensor:
    lengths = torch.tensor([len(own) for own in gaps], device=integrals.device)
    left = (integrals - torch.stack([own.sum() for own in gaps])).clamp(min=0)
    pooled = torch.cat([*gaps, left.new_zeros(1)])
    return pooled.index_add_(0, lengths.cumsum(0), left)[:-1]


@torch.no_grad()
def goodness_of_fit(model: Hawkes, events: Events) -> GoodnessOfFit:
    """Test whether ``model`` could have made ``events``. A small p-value says that it could not.

    On the events that the model was fitted to, the p-value errs on the high side.
    """
    from scipy import stats

    gaps, integrals = _rescaled(model, events)
    if not events.num_scored:
        raise ValueError("events has no scored event to test. Widen its window.")
    pooled = as_numpy(_pooled(gaps, integrals))
    distances = np.array([_distance(own) for own in (pooled, *map(as_numpy, gaps))])
    sizes = np.array([len(pooled), *map(len, gaps)])
    is_large = sizes > EXACT_UP_TO  # where the exact law is slow, and no different
    pvalues = stats.kstwobign.sf(distances * sizes**0.5 + 1 / (6 * sizes.clip(min=1) ** 0.5))
    pvalues[~is_large] = stats.kstwo.sf(distances[~is_large], sizes[~is_large].clip(min=1))
    pvalues[1:] = np.where(sizes[1:] > 0, pvalues[1:], np.exp(-as_numpy(integrals)))
    ranks = stats.rankdata(pooled) - (len(pooled) + 1) / 2
    correlation = float(ranks[1:] @ ranks[:-1] / max(ranks @ ranks, 1e-300))
    independence = 2 * stats.norm.sf(abs(correlation + 1 / len(pooled)) * len(pooled) ** 0.5)
    by_type = (torch.from_numpy(own[1:]) for own in (distances, pvalues))
    return GoodnessOfFit(
        float(distances[0]),
        float(pvalues[0]),
        next(by_type),
        next(by_type),
        correlation,
        float(independence),
    )


def _distance(gaps: np.ndarray) -> float:
    if not len(gaps):
        return 0.0
    excess = -np.expm1(-np.sort(gaps)) - np.arange(len(gaps)) / len(gaps)
    return max(excess.max(), 1 / len(gaps) - excess.min())

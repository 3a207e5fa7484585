"""Residuals by time rescaling, and a test of fit on them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.models import Hawkes


class GoodnessOfFit(NamedTuple):
    """A Kolmogorov–Smirnov test of the residuals of all types against Exp(1)."""

    statistic: float
    pvalue: float


@torch.no_grad()
def residuals(model: Hawkes, events: Events) -> list[Tensor]:
    """For each type, the integral of its intensity between its scored events: Exp(1) if it fits.

    The first runs from the window's start. Sequences are laid end to end, with what is left after
    one's last event carried into the next, so that short ones do not favour short gaps.

    Example:
        >>> residuals(Hawkes(1, baseline=2.0, adjacency=0.0), Events([1.0, 1.5]))[0].tolist()
        [2.0, 1.0]
    """
    totals = model.compensator(events).double()
    if events.num_sequences > 1:
        whole = model.expected_counts(events).double()
        totals = totals + (whole.cumsum(0) - whole)[events.sequence_ids, events.types]
    order = events.types[events.scored].argsort(stable=True)
    by_type = totals[events.scored][order].split(events.counts.tolist())
    return [own.diff(prepend=own.new_zeros(1)).clamp(min=0) for own in by_type]


def goodness_of_fit(model: Hawkes, events: Events) -> GoodnessOfFit:
    """Test whether ``model`` could have made ``events``. A small p-value says that it could not.

    On the events that the model was fitted to, the p-value errs on the high side.
    """
    from scipy.stats import kstest

    gaps = torch.cat(residuals(model, events)).cpu().numpy()
    if not len(gaps):
        raise ValueError("events has no scored event to test. Widen its window.")
    result = kstest(gaps, "expon")
    return GoodnessOfFit(float(result.statistic), float(result.pvalue))

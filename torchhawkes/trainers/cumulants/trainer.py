"""The trainer that matches integrated cumulants."""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, one_of, optional, positive_number, whole_number
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.models.baselines import FLOOR
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.cumulants.covariances import Covariances
from torchhawkes.trainers.cumulants.matching import matched, measured
from torchhawkes.trainers.results import Status
from torchhawkes.trainers.running import Run, Stop

MOST_TIED = 0.05


class Cumulants(Trainer):
    """Estimate the branching matrix and the baseline, with no shape for the kernel.

    It matches the covariance and the skewness of the counts, integrated over a window of lags, as
    in Achab and others (2017), *Uncovering causality from multivariate Hawkes integrated
    cumulants*. The time is linear in the events, whatever the window. It needs a long, stationary
    record. The kernel keeps its starting shape, so only the branching matrix and the baseline are
    estimates.

    Args:
        window: The longest lag that counts. By default it is chosen from the data.
        ordered: Also match the covariance integrated to each side apart. That tells cause from
            effect with far less noise than the skewness does. False gives the paper's moments
            alone, which are far noisier, and do not rely on the order of close events.
        max_iterations: The most iterations to run. A fit that reaches them warns.
        progress: Show a progress bar once a fit has taken two seconds.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=[[0, 0], [0.6, 0]]).simulate(50_000)
        >>> model = th.fit(th.Hawkes(2), events, th.trainers.Cumulants()).model
        >>> model.branching_matrix().round(decimals=1).tolist()
        [[0.0, 0.0], [0.6, 0.0]]
    """

    serves, losses = Feature.DECAY | Feature.SHAPE | Feature.ONSET, ()

    def __init__(
        self,
        window: float | None = None,
        ordered: bool = True,
        max_iterations: int = 5000,
        progress: bool = True,
    ) -> None:
        self.window = optional(positive_number)("window", window)
        self.ordered = one_of(True, False)("ordered", ordered)
        self.max_iterations = whole_number("max_iterations", max_iterations)
        self.progress = progress

    @property
    def aim(self) -> str:
        return "matching cumulants"

    def iterate(self, model: Hawkes, events: Events, run: Run) -> Stop:
        model.initialize(events)
        run.resume()
        if self.ordered and events.tied_share > MOST_TIED:
            raise ValueError(
                f"{events.tied_share:.0%} of the events are tied, which hides their order. Use "
                "th.Counts.from_rounded(events, tick) with MCEM, or else pass ordered=False."
            )
        occurs = as_numpy(events.counts) > 0  # a type that never does keeps weights of zero
        covariances = Covariances(_only(events.to("cpu"), occurs), self.window)
        guide, found = covariances.prediction() if self.ordered else None, measured(covariances)
        weights = model.adjacency.quantity
        rate = model.baseline.quantity
        mask = model.adjacency.mask
        shares = np.ones(weights.raw.shape) if mask is None else as_numpy(mask).astype(float)
        rates, pairs = as_numpy(events.counts) / events.duration, np.ix_(occurs, occurs)
        matrix, allowed = np.zeros(shares.shape[:2]), shares.sum(2)[pairs] > 0
        with torch.enable_grad():
            matrix[pairs], is_done = matched(
                found, covariances.rates, guide, allowed, self.max_iterations, run.record
            )
        shares /= shares.sum(2, keepdims=True).clip(min=1)
        weights.assign(torch.from_numpy(matrix[..., None] * shares), weights.scale)
        rate.assign(torch.from_numpy(np.maximum(rates - matrix @ rates, FLOOR * rates)), rate.scale)
        run.passes, window = len(covariances.lags), (guide or found).window
        if guide is not None and guide.is_cut:
            message = (
                f"Events still predict others at a lag of {window:.4g}, the longest that this "
                "record can show. A drifting rate does that too. Use a longer or a steadier record."
            )
            return Stop(False, message, Status.RUNAWAY)
        noise = (
            f"The branching matrix has standard errors of up to {guide.errors.max():.2g}"
            if guide
            else "With ordered=False, noise can reverse cause and effect"
        )
        message = f"Matched the cumulants to a lag of {window:.4g}, and fitted no kernel. {noise}."
        return Stop(True, message) if is_done else Stop(False)


def _only(events: Events, chosen: NDArray[np.bool_]) -> Events:
    """The events of the chosen types, which are numbered anew."""
    if chosen.all():
        return events
    kept = events.keep(torch.from_numpy(chosen)[events.types])
    names = list(itertools.compress(events.type_names, chosen))
    return kept.replace(types=torch.from_numpy(chosen.cumsum() - 1)[kept.types], type_names=names)

"""Sequences that differ in their rates. A fit with one baseline takes that for excitation."""

import numpy as np

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.models import Hawkes

SHAPES = np.geomspace(1e-2, 1e4, 150)  # of the factors' gamma law


def with_differing_rates(model: Hawkes, events: Events) -> tuple[float, float, float]:
    """For no excitation, and a gamma factor with a mean of one on each sequence's baseline.

    Returns:
        The highest log-likelihood, its gain over equal rates, and the factors' standard deviation.
    """
    from scipy.special import gammaln, xlogy

    steps, table = model.baseline.on(events)
    counts = as_numpy(steps.counts)
    levels = as_numpy(table).clip(min=1e-100)
    levels = levels * counts.sum(0) / (as_numpy(steps.exposure) @ levels)
    expected = as_numpy(steps.by_sequence(steps.exposure.new_tensor(levels))).sum(1)
    totals = np.bincount(as_numpy(events.sequence_ids[events.scored]), minlength=len(expected))
    mixed = [
        (
            gammaln(totals + k) - gammaln(k) + k * np.log(k) - (totals + k) * np.log(k + expected)
        ).sum()
        for k in SHAPES
    ]
    best = int(np.argmax(mixed))
    return (
        xlogy(counts, levels).sum() + mixed[best],
        mixed[best] + expected.sum(),
        SHAPES[best] ** -0.5,
    )

"""The Poisson and the negative binomial law.

Both are written about their saddle point, as in Loader (2000). The usual terms are as large as the
count times its logarithm, and would lose the difference between them to rounding.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_number, optional
from torchhawkes.core.parameters import NonNegative
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.counting.base import Array, Counting

LEAST_DISPERSION = 1e-6  # of its start


class Poisson(Counting):
    r"""Counts whose variance equals their mean.

    .. math:: P(y) = e^{-\mathrm{mean}} \, \mathrm{mean}^y / y!

    Reported cases nearly always vary more than this, and then its intervals are too narrow. Prefer
    `NegativeBinomial` for them.

    Args:
        weekday: True to learn a factor for each day of the week; see `Counting`.

    Example:
        >>> th.counting.Poisson().log_probabilities(torch.tensor(0.0), torch.tensor(2.0)).item()
        -2.0
    """

    family = "poisson"

    def log_probabilities(self, counts: Tensor, means: Tensor) -> Tensor:
        some = counts.clamp(min=1)
        found = some * _log_ratio(means, some) - (means - some) - _stirling(some)
        return torch.where(counts > 0, found - (2 * math.pi * some).log() / 2, -means)

    def variances(self, means: Tensor) -> Tensor:
        return means

    def cdf(self, counts: Array, means: Array) -> Array:
        from scipy.stats import poisson

        return poisson.cdf(counts, means)

    def draw(self, rng: np.random.Generator, means: Array) -> Array:
        return rng.poisson(means).astype(np.float64)


class NegativeBinomial(Counting):
    r"""Counts that vary more than Poisson's, as reported cases nearly always do.

    .. math:: \mathrm{variance} = \mathrm{mean} + \mathrm{dispersion} \cdot \mathrm{mean}^p

    Args:
        dispersion: None leaves it to the data.
        power: :math:`p`, from 1 to 2. Two suits noise that is a share of the count, as in
            reporting. One suits cases that come in independent clusters, as in superspreading.
        weekday: See `Counting`.

    Example:
        >>> th.counting.NegativeBinomial(dispersion=0.5).variances(torch.tensor(10.0)).item()
        60.0
    """

    family = "negative_binomial"
    learns_spread = True
    power: float
    dispersion = Natural()

    def __init__(
        self, dispersion: float | None = None, power: float = 2.0, weekday: ArrayLike = False
    ) -> None:
        super().__init__(weekday)
        if not 1 <= finite_number("power", power) <= 2:
            raise ValueError(f"power={power} must lie between 1 and 2.")
        self.fix(power=float(power))
        given = optional(finite_number)("dispersion", dispersion)
        self._dispersion = NonNegative("dispersion", given, 0.1, floor=LEAST_DISPERSION)

    def log_probabilities(self, counts: Tensor, means: Tensor) -> Tensor:
        sizes, some = self._sizes(means), counts.clamp(min=1)
        found = _stirling(some + sizes) - _stirling(sizes) - _stirling(some)
        found = found + sizes * _log_ratio(sizes + some, sizes + means, some - means)
        shrunk = sizes / (sizes + means)
        found = found + some * _log_ratio(
            means * (some + sizes) / (sizes + means), some, shrunk * (means - some)
        )
        found = found - ((2 * math.pi * some).log() + (some / sizes).log1p()) / 2
        return torch.where(counts > 0, found, -sizes * (means / sizes).log1p())

    def variances(self, means: Tensor) -> Tensor:
        return means + self.dispersion * means**self.power

    def cdf(self, counts: Array, means: Array) -> Array:
        from scipy.special import betaincc

        sizes = as_numpy(self._sizes(torch.from_numpy(means)))
        return np.where(counts < 0, 0, betaincc(counts.clip(0) + 1, sizes, means / (means + sizes)))

    def draw(self, rng: np.random.Generator, means: Array) -> Array:
        sizes = as_numpy(self._sizes(torch.from_numpy(means.clip(1e-100))))
        return rng.poisson(means * rng.gamma(sizes) / sizes).astype(np.float64)

    def start(self, counts: Tensor, means: Tensor) -> None:
        """From a middle share of the squared errors, since a rough start has some wild ones."""
        excess = ((counts - means).square() / 0.455 - means) / means**self.power
        least = 0.1 / means.mean() ** (self.power - 1)
        guess = excess.median().maximum(least)
        self._dispersion.start(
            guess, self.dispersion.maximum(least) if self._dispersion.is_set else guess
        )

    def _sizes(self, means: Tensor) -> Tensor:
        return means ** (2 - self.power) / (self.dispersion.to(means) + 1e-30)


def _log_ratio(top: Tensor, bottom: Tensor, difference: Tensor | None = None) -> Tensor:
    """log(top / bottom), precise also where the two are close."""
    excess = (top - bottom if difference is None else difference) / bottom
    return torch.where(excess > -0.5, excess.clamp(min=-0.5).log1p(), (top / bottom).log())


def _stirling(x: Tensor) -> Tensor:
    """log x! less Stirling's formula for it."""
    small, inverse = x.clamp(max=20), 1 / x.clamp(min=20)
    direct = (small + 1).lgamma() - (small + 0.5) * small.log() + small - math.log(2 * math.pi) / 2
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return torch.where(x < 20, direct, series)

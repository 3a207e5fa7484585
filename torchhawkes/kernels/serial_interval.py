"""The serial interval of an epidemic, as a table."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_array, positive_number, require
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels.base import Indices, Kernel, flat
from torchhawkes.kernels.forms import Table
from torchhawkes.kernels.histogram import MAX_BINS, Histogram

ROUNDED = 0.02  # by how much a published table's sum may miss one


class SerialInterval(Kernel):
    """Given probabilities for lags of 1, 2, 3 and more steps, such as days. Nothing is learned.

    On counts in bins of one step, those are exactly the weights of the earlier bins. For exact
    times, each is spread evenly over the half step on both sides of its lag.

    Args:
        probabilities: For a lag of one step and on. They must add up to one, but for rounding.
        mean, std: Instead, the interval's mean and standard deviation. The table is then that of
            one step plus a gamma variable, as in Cori and others (2013).
        step: In the events' unit of time.

    Example:
        >>> th.kernels.SerialInterval([0.25, 0.75]).density([0.2, 1.0, 2.0]).flatten().tolist()
        [0.0, 0.25, 0.75]
    """

    family = "serial_interval"
    components = 1
    probabilities: Tensor
    step: float

    def __init__(
        self,
        probabilities: ArrayLike | None = None,
        mean: float | None = None,
        std: float | None = None,
        step: float = 1.0,
    ) -> None:
        super().__init__()
        self.fix(step=positive_number("step", step))
        if (probabilities is None) == (mean is None) or (mean is None) != (std is None):
            raise ValueError(
                "Give the serial interval's probabilities for 1, 2, ... steps, or else its mean "
                "and std, as in kernel.mean=4.7 kernel.std=2.9."
            )
        if probabilities is None:
            moments = (positive_number(*own) / self.step for own in (("mean", mean), ("std", std)))
            probabilities = _shifted_gamma(*moments)
        table = finite_array("probabilities", probabilities).reshape(-1)
        require("probabilities", table, table >= 0, "It cannot be negative.")
        if abs(table.sum() - 1) > ROUNDED or len(table) > MAX_BINS:
            raise ValueError(
                f"The {len(table)} probabilities add up to {table.sum():.4g}. Give up to "
                f"{MAX_BINS} that add up to one."
            )
        self.register_buffer("probabilities", torch.from_numpy(table / table.sum()))

    def state(self) -> dict[str, Any]:
        return {**super().state(), "mean": None, "std": None}

    def densities(self) -> Table:
        return self._mixed(self._bins().densities())

    def survivals(self) -> Table:
        return self._mixed(self._bins().survivals())

    def overshoot(self, lags: Tensor) -> Tensor:
        beyond = (self.kinks()[1:] - self.step / 2 - lags[..., None]).clamp(min=0)
        return (beyond @ self.probabilities.double())[..., None, None, None]

    def window(self) -> Tensor:
        return self.kinks()[-1]

    def inner_knots(self, end: float) -> Tensor:
        return self.kinks()

    def kinks(self) -> Tensor:
        steps = torch.arange(len(self.probabilities) + 1, device=self.probabilities.device)
        return (flat(steps) + 0.5) * self.step

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        shares = as_numpy(self.probabilities)
        steps = rng.choice(len(shares), len(components), p=shares / shares.sum())
        return (steps + 1.5 - rng.random(len(steps))) * self.step

    def extra_repr(self) -> str:
        return f"steps={len(self.probabilities)}, step={self.step:g}"

    def _bins(self) -> Histogram:
        return Histogram(self.kinks()).to(self.probabilities.device)

    def _mixed(self, table: Table) -> Table:
        coefficients = table.coefficients.to(self.probabilities) @ self.probabilities[:, None]
        return Table(table.knots, coefficients)


def _shifted_gamma(mean: float, std: float) -> NDArray[np.float64]:
    """Each lag goes to the two whole steps around it, by its nearness. That keeps the mean."""
    from scipy.stats import gamma

    if mean <= 1:
        raise ValueError(
            f"The mean is {mean:g} steps. It must be above one, so use a shorter step."
        )
    shape, scale = ((mean - 1) / std) ** 2, std**2 / (mean - 1)
    if (count := gamma.isf(1e-10, shape, scale=scale) + 2) > MAX_BINS:
        raise ValueError(f"The interval reaches past {MAX_BINS} steps. Use a longer step.")
    lags = np.arange(-1, int(count) + 1)
    beyond = (mean - 1) * gamma.sf(lags, shape + 1, scale=scale)
    return np.diff(beyond - lags * gamma.sf(lags, shape, scale=scale), 2).clip(min=0)

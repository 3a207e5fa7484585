"""Forecasts from moments in the past, beside what followed."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.forecast.forecasting import ERROR, forecast
from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.posterior.sampling import posterior
from torchhawkes.core.checks import (
    checked_level,
    finite_array,
    positive_number,
    require,
    whole_number,
)
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models.base import Predictor, checked_model
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import Trainer, fit


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts beside the counts that followed, as `backtest` returns them.

    Attributes:
        promised: The share of the futures within each interval. Counts are whole, so it is above
            ``level``, and far above for a rare type.
        allows_for_error: As in `Forecast`.
        origins: The times at which the forecasts began.
        observed: ``[origins, D]``, the counts that followed.
        means, lows, highs: ``[origins, D]``, each forecast's mean and the ends of its interval.
    """

    type_names: list[str]
    origins: list[float]
    level: float
    observed: Tensor
    means: Tensor
    lows: Tensor
    highs: Tensor
    promised: Tensor
    allows_for_error: bool = False

    @property
    def covered(self) -> Tensor:
        """``[origins, D]``, whether each interval held its count."""
        return (self.lows <= self.observed) & (self.observed <= self.highs)

    @property
    def coverage(self) -> float:
        """The share of all intervals that held the count."""
        return self.covered.double().mean().item()

    def __repr__(self) -> str:
        return (
            f"{self.coverage:.0%} of the {self.level:.0%} intervals from {len(self.origins)} "
            f"origins held the count, where the model expects {self.promised.mean():.0%}. "
            f"They {ERROR[self.allows_for_error]}."
        )


def backtest(
    model: Predictor,
    events: Observations,
    horizon: float,
    origins: ArrayLike = 20,
    level: float = 0.9,
    samples: int = 1000,
    seed: int = 0,
    refit: bool | None = None,
    trainer: Trainer | None = None,
) -> Backtest:
    """Test a model's forecasts on the past, each time from what was known then.

    Args:
        model: The model to forecast with. With a `posterior` in its place, the forecasts allow for
            the estimates' error, and each refit draws a new posterior with the same priors.
        events: One sequence of `Events`, of `Counts` or of `Clicks`.
        horizon: How far ahead each forecast looks, in the events' unit of time.
        origins: The times at which the forecasts begin, or how many there are. A number puts them
            one horizon apart, up to the end.
        level: The share that the interval should cover, between 0 and 1.
        samples: The number of simulated futures in each forecast.
        seed: The seed of the random numbers. The same seed gives the same result.
        refit: Fit a copy of the model at each origin, from its last values. False keeps it as it
            is, which is fair only if it was fitted before the first origin. By default it refits,
            except for a `SequenceModel`: give that a sequence that it was not trained on.
        trainer: The estimator for the refits, as in `fit`.

    Returns:
        A `Backtest`, which sets each interval beside the count that followed. Print it to see the
        coverage.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> past = th.backtest(model, model.simulate(500), horizon=10, origins=20, refit=False)
        >>> past.observed.shape, past.coverage > 0.7
        (torch.Size([20, 1]), True)
    """

    own = copy.deepcopy(checked_model(model).estimate)
    if (events := own.observed(recorded(events))).num_sequences > 1 or not events.is_in_memory:
        raise ValueError("A back-test needs one sequence, in memory. Use events.select([0]).")
    if refit and not own.can_refit:
        raise ValueError(f"A back-test cannot train a {type(own).__name__} again. Leave out refit.")
    refit = own.can_refit if refit is None else refit
    horizon = positive_number("horizon", horizon)
    level = checked_level(level)
    draws = model if isinstance(model, Posterior) else None
    if np.ndim(origins) == 0:
        origins = events.end - horizon * np.arange(whole_number("origins", origins), 0, -1)
    times = finite_array("origins", origins)
    fix = f"It must lie after {events.start}, and a horizon before {events.end}. Use fewer."
    require(
        "origins", times, (times > events.start) & (times + horizon * (1 - 1e-9) <= events.end), fix
    )
    rows = []
    for number, origin in enumerate(progress(times.tolist(), "Back-test")):
        past, later = (events.until(min(end, events.end)) for end in (origin, origin + horizon))
        if refit:
            fit(own, past, trainer)
        if refit and draws is not None:
            draws = posterior(own, past, len(draws), seed + number, priors=draws.priors)
        ahead = forecast(own if draws is None else draws, past, horizon, samples, seed + number)
        low, high = ahead.interval(level)
        promised = ((low <= ahead.counts) & (ahead.counts <= high)).double().mean(0)
        rows.append(((later.counts - past.counts).cpu(), ahead.mean, low, high, promised))
    columns: list[Any] = [*map(torch.stack, zip(*rows, strict=True)), draws is not None]
    return Backtest(ahead.type_names, times.tolist(), level, *columns)

"""The reproduction number over time, with its bands."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchhawkes.analysis.inference.posterior.draws import Posterior
from torchhawkes.analysis.inference.tables import dates
from torchhawkes.analysis.inference.uncertainty import inflation, on_boundary
from torchhawkes.core.checks import as_numpy, checked_level, finite_array
from torchhawkes.core.parameters import learned
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Counts, Events
from torchhawkes.data.observations import recorded
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.base import checked_model
from torchhawkes.models.hawkes import require_hawkes
from torchhawkes.optim.flat import joined
from torchhawkes.trainers.objective import Objective

if TYPE_CHECKING:
    import polars as pl

POINTS_PER_KNOT = 8


def reproduction_number(
    model: Hawkes | Posterior,
    events: Events | Counts,
    at: ArrayLike | None = None,
    level: float = 0.95,
) -> pl.DataFrame:
    """Tabulate R(t) of a fitted model with `adjacency.Reproduction`, with pointwise bands.

    The bands come from the curvature of the likelihood, and are even in the logarithm. They allow
    for the errors of all the other parameters. They hold only if the law of the counts fits, so use
    `counting.NegativeBinomial` unless the counts are known to be Poisson.

    Args:
        model: The fitted model. Pass its `posterior` instead for the median and quantiles of the
            draws.
        events: The counts or events that the model was fitted to.
        at: The times at which to give R(t). By default they are the start of each step, or of each
            bin for a smooth curve.
        level: The share that the interval should cover, between 0 and 1.

    Returns:
        A row for each time and type, with ``time``, ``date`` if the events have those, ``type``,
        ``estimate``, ``low`` and ``high``. Where the events say nothing, the estimate is NaN
        and ``high`` is infinite.

    References:
        Cori, Ferguson, Fraser and Cauchemez (2013), *A new framework and software to estimate
        time-varying reproduction numbers during epidemics*.

    Example:
        >>> weights = th.adjacency.Reproduction(every=2)
        >>> model = th.Hawkes(1, th.kernels.SerialInterval([1.0]), th.baselines.Zero(), weights)
        >>> counts = th.Counts(range(6), [100, 200, 400, 200, 100])
        >>> table = th.reproduction_number(th.fit(model, counts).model, counts)
        >>> table["estimate"].round(4).to_list()
        [2.0, 0.5]
    """
    import polars as pl

    require_hawkes(own := checked_model(model).estimate, "reproduction_number")
    if own.adjacency.varies_by != "time":
        raise ValueError("This needs a model with adjacency=th.adjacency.Reproduction(). Fit one.")
    data, level = own.scored(recorded(events)), checked_level(level)
    times = _usual_times(own.adjacency, data) if at is None else finite_array("at", at).reshape(-1)
    if isinstance(model, Posterior):
        curves = model.apply(lambda each: each.adjacency.at(times)).numpy()
        columns = np.quantile(curves, [0.5, (1 - level) / 2, (1 + level) / 2], 0)
    else:
        with torch.enable_grad():
            columns = _bands(copy.deepcopy(own).double(), data, times, level)
    table = {"time": pl.Series(times.repeat(own.num_types))}
    table |= dates(data, times.repeat(own.num_types))
    table["type"] = pl.Series(own.type_names * len(times))
    names = ("estimate", "low", "high")
    return pl.DataFrame(
        table | {n: pl.Series(x.ravel()) for n, x in zip(names, columns, strict=True)}
    )


def _usual_times(adjacency: Any, data: Any) -> Any:
    if not adjacency.smooth:
        changes = np.empty(0) if adjacency.changes is None else adjacency.changes.numpy()
        return np.append(data.start, changes[(changes > data.start) & (changes < data.end)])
    if data.is_binned:
        return as_numpy(data.edges[:-1][data.scored.any(2).any(0)])
    return np.linspace(data.start, data.end, POINTS_PER_KNOT * adjacency.pieces + 1)


def _bands(model: Any, data: Any, times: Any, level: float) -> Any:
    """``[3, len(times), D]``: the estimate, and the two ends of its band."""
    from scipy import sparse, stats

    from torchhawkes.analysis.inference.information import inverse_hessian

    adjacency = model.adjacency
    objective, (part,) = Objective(model, data, NLL(), Penalty()), learned(adjacency).values()
    piece, scales = objective.pieces[part], as_numpy(part.scale)  # type: ignore[attr-defined]
    is_free = ~joined(map(on_boundary, objective.pieces)).astype(bool)
    covariance = inverse_hessian(objective, is_free)
    basis = as_numpy(adjacency.basis(adjacency.piece_at(torch.from_numpy(times).to(model.device))))
    entries = sparse.eye_array(len(is_free), format="csr")[piece].multiply(scales.reshape(-1, 1))
    rows = sparse.kron(sparse.csr_array(basis), sparse.eye_array(model.num_types), "csr") @ entries
    values = as_numpy(adjacency.at(times))
    spreads = (inflation(model, data) * covariance.variances(rows)).reshape(values.shape) ** 0.5
    logs = (stats.norm.ppf((1 + level) / 2) * spreads / values.clip(min=1e-300)).clip(max=300)

    # A number at zero has no curvature. The likelihood falls from there along its slope.
    derivs = (objective(objective.read())[1] * objective.size)[piece].reshape(scales.shape) / scales
    is_zero = ~is_free[piece].reshape(scales.shape)
    is_blind = np.where(is_zero, derivs <= 1e-9, ~covariance.is_known[piece].reshape(scales.shape))
    room = basis @ (is_zero * -math.log((1 - level) / 2) / derivs.clip(min=1e-9))
    is_open = basis @ is_blind > 0.01
    low, high = values * np.exp(-logs), values * np.exp(logs) + room
    estimates = np.where(basis @ is_blind > 0.5, np.nan, values)
    return np.stack([estimates, np.where(is_open, 0, low), np.where(is_open, np.inf, high)])

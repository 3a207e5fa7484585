"""How well a sequence model predicts several events ahead."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchhawkes.analysis.diagnostics.matching import optimal_transport_distance, temporal_map
from torchhawkes.core.checks import whole_number
from torchhawkes.data import Events

if TYPE_CHECKING:
    import polars as pl


def horizon_scores(
    model: Any,
    events: Events,
    next_events: int = 10,
    samples: int = 100,
    seed: int = 0,
    *,
    cost: float | None = None,
    tolerance: float | None = None,
    horizon: float = math.inf,
) -> "pl.DataFrame":
    """Hide the last events of each sequence, predict them, and score that beside two simple rivals.

    A prediction is the median time of each of the next events, and the probabilities of its types.
    One rival is a Poisson process with the histories' rates. The other repeats each history's
    latest gaps and types.

    Args:
        model: A `nn.SequenceModel`.
        events: Sequences that it was not trained on. Those that are too short are left out.
        next_events: How many events are hidden.
        samples, seed: As in `nn.SequenceModel.continuations`.
        cost: As in `metrics.optimal_transport_distance`. By default the histories' mean gap.
        tolerance, horizon: As in `metrics.temporal_map`. The first is that gap too by default.

    Returns:
        A row for each ``predictor``, with its mean distance ``otd`` and its ``t_map``.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=0.2).simulate(20, sequences=5)
        >>> model = th.nn.SequenceModel(th.nn.GRU(2, 8), th.nn.HawkesHead(8, 2))
        >>> th.horizon_scores(model, events, next_events=3)["predictor"].to_list()
        ['model', 'Poisson', 'repetition']
    """
    import polars as pl
    from scipy.special import gammaincinv

    if not hasattr(model, "continuations"):
        raise ValueError(f"A {type(model).__name__} draws no continuations. Use th.backtest.")
    model.check(events)
    pasts, *truth = _hidden(events.to("cpu"), count := whole_number("next_events", next_events))
    waited = (pasts.ends - pasts.times[pasts.offsets[:-1]]).sum().item()
    gap = waited / (len(pasts) - pasts.num_sequences)
    drawn = model.continuations(pasts, count, samples, seed)
    steps, size = torch.arange(count), truth[0].shape
    shares = pasts.types.bincount(minlength=events.num_types) / len(pasts)
    period = (pasts.offsets.diff() - 1).clamp(max=count)[:, None]
    again = pasts.offsets[1:, None] - period + steps % period
    predictions = {
        "model": (
            drawn.time_quantile().cpu() - pasts.ends[:, None],
            drawn.type_probabilities().cpu(),
        ),
        "Poisson": (
            gap * torch.from_numpy(gammaincinv(1 + steps.numpy(), 0.5)).expand(size),
            shares.expand(*size, -1),
        ),
        "repetition": (
            (pasts.times[again] - pasts.times[again - 1]).cumsum(1),
            one_hot(pasts.types[again], events.num_types),
        ),
    }
    cost, tolerance = (gap if own is None else own for own in (cost, tolerance))
    true_lags, true_types = truth
    return pl.DataFrame(
        {
            "predictor": name,
            "otd": optimal_transport_distance(lags, scores.argmax(2), true_lags, true_types, cost)
            .mean()
            .item(),
            "t_map": temporal_map(lags, scores, true_lags, true_types, tolerance, horizon),
        }
        for name, (lags, scores) in predictions.items()
    )


def _hidden(events: Events, count: int) -> tuple[Events, Tensor, Tensor]:
    """The histories, which end at an event, and the lags and types of the ``count`` after that."""
    stops = events.offsets[1:]
    is_long = (events.offsets.diff() >= count + 2) & (stops - events.first_scored >= count)
    if not is_long.any():
        raise ValueError(f"No sequence has {count + 2} events. Lower next_events={count}.")
    events = events.select(is_long.nonzero()[:, 0])
    index = events.offsets[1:, None] - count + torch.arange(count)
    ends, is_past = events.times[index[:, 0] - 1], torch.ones(len(events), dtype=torch.bool)
    is_past[index] = False
    pasts = events.keep(is_past).replace(starts=events.starts.minimum(ends), ends=ends)
    return pasts, events.times[index] - ends[:, None], events.types[index]

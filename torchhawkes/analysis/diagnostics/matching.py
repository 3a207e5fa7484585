"""Scores that match predicted events to true ones, as the HoTPP benchmark has them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_array, positive_number
from torchhawkes.core.typing import ArrayLike


def optimal_transport_distance(
    times: ArrayLike, types: ArrayLike, true_times: ArrayLike, true_types: ArrayLike, cost: float
) -> Tensor:
    """Measure the least work that turns each predicted sequence into the true one.

    Moving an event costs the time that it moves. It cannot change its type.

    Args:
        times, types: ``[S, n]``, the predictions for S histories.
        true_times, true_types: ``[S, m]``, what followed those.
        cost: Of adding an event or of removing one, in the unit of time.

    Returns:
        ``[S]``. Lower is better.

    References:
        Mei, Qin and Eisner (2019), *Imputing missing events in continuous-time event streams*.

    Example:
        >>> predicted, true = ([[1, 2]], [[0, 0]]), ([[1.25, 2]], [[0, 1]])
        >>> th.metrics.optimal_transport_distance(*predicted, *true, cost=1).item()
        2.25
    """
    from scipy.optimize import linear_sum_assignment

    cost, (times, types) = positive_number("cost", cost), _tables("", times, types)
    true_times, true_types = _tables("true_", true_times, true_types, len(times))
    moves = np.abs(times[:, :, None] - true_times[:, None])
    savings = (2 * cost - moves).clip(min=0) * (types[:, :, None] == true_types[:, None])
    saved = [own[linear_sum_assignment(own, maximize=True)].sum() for own in savings]
    return cost * sum(moves.shape[1:]) - torch.tensor(saved, dtype=torch.float64)


def temporal_map(
    lags: ArrayLike,
    scores: ArrayLike,
    true_lags: ArrayLike,
    true_types: ArrayLike,
    tolerance: float,
    horizon: float = math.inf,
) -> float:
    """Compute T-mAP: the mean over the types of the average precision of predicted events.

    For one type and one threshold, the predictions are those whose score for it reaches the
    threshold. As many as possible are matched, one to one, to true events of that type within the
    tolerance. Equal scores pass a threshold together. A type with no true event counts as zero.

    Args:
        lags: ``[S, n]``, the predicted times, counted from the end of each history.
        scores: ``[S, n, D]``, such as the probability of each type.
        true_lags, true_types: ``[S, m]``, what followed.
        tolerance: By how much a matched event may be early or late.
        horizon: Events at this lag or later are left out, predicted or true.

    Returns:
        A number from 0 to 1. Higher is better.

    References:
        Karpukhin, Shipilov and Savchenko (2024), *HoTPP benchmark: are we good at the long horizon
        events forecasting?*

    Example:
        >>> th.metrics.temporal_map([[1, 5]], [[[0.4], [0.9]]], [[1.2]], [[0]], tolerance=0.5)
        0.5
    """
    tolerance, scores = positive_number("tolerance", tolerance), finite_array("scores", scores)
    own_lags = finite_array("lags", lags)
    if scores.ndim != 3 or own_lags.shape != scores.shape[:2]:
        raise ValueError("lags must be [S, n], and scores [S, n, D].")
    true_lags, true_types = _tables("true_", true_lags, true_types, len(scores))
    if not np.isin(true_types, range(scores.shape[2])).all() or not horizon > 0:
        raise ValueError("true_types must index the last size of scores, and horizon be positive.")
    counts = own_lags < horizon
    is_near = (np.abs(own_lags[:, :, None] - true_lags[:, None]) <= tolerance) & counts[..., None]
    precisions = []
    for kind, own in enumerate(np.moveaxis(scores, 2, 0)):
        is_wanted = (true_types == kind) & (true_lags < horizon)
        matched = _matched(is_near & is_wanted[:, None], own)
        precisions.append(_precision(own[counts], matched[counts]) / max(1, is_wanted.sum()))
    return float(np.mean(precisions))


def _matched(allowed: Any, scores: Any) -> Any:
    """``[S, n]``. The matching that prefers high scores is a largest one at every threshold."""
    from scipy.optimize import linear_sum_assignment

    found, weights = np.zeros(scores.shape, bool), 1 + scores.argsort(1).argsort(1)
    for row in np.flatnonzero(allowed.any((1, 2))):
        pairs = linear_sum_assignment(allowed[row] * weights[row, :, None], maximize=True)
        found[row, pairs[0]] = allowed[row][pairs]
    return found


def _precision(scores: Any, matched: Any) -> float:
    """The sum over the matched predictions of the precision at each one's score."""
    _, levels, sizes = np.unique(-scores, return_inverse=True, return_counts=True)
    hits = np.bincount(levels, matched, len(sizes))
    return float(hits @ (hits.cumsum() / sizes.cumsum()))


def _tables(prefix: str, times: Any, types: Any, rows: int | None = None) -> tuple[Any, Any]:
    times, types = finite_array(f"{prefix}times", times), as_numpy(types)
    if times.ndim != 2 or times.shape != types.shape or rows not in (None, len(times)):
        raise ValueError(
            f"The {prefix}times and {prefix}types have the shapes {list(times.shape)} and "
            f"{list(types.shape)}. Give both a row for each history, and equally many columns."
        )
    return times, types

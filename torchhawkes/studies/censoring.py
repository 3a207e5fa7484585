"""How well each imputation recovers a known network from counts (Tran, 2015, section 4.5)."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from torchhawkes.core.checks import as_numpy, finite_number, positive_number, require_memory
from torchhawkes.data import Counts, Events
from torchhawkes.data.counts import Array
from torchhawkes.models import Hawkes
from torchhawkes.models.imputation.sampler import METHODS
from torchhawkes.trainers import MCEM


def censor(events: Events, width: float, share: float = 1.0, seed: int = 0) -> Counts:
    """Cut the window into bins of ``width``, and forget the times in a random ``share`` of them."""
    count = max(1, np.ceil((events.end - events.start) / positive_number("width", width) - 1e-9))
    require_memory(f"width={width}", 32 * count * events.num_sequences, "Raise it.")
    if not 0 <= finite_number("share", share) <= 1:
        raise ValueError(f"share={share} must lie between 0 and 1.")
    ranks = np.random.default_rng(seed).random((events.num_sequences, int(count))).argsort(1)
    return Counts.censor(
        events, events.start + width * np.arange(count + 1), ranks < round(share * count)
    )


def errors(model: Hawkes, truth: Hawkes) -> dict[str, float]:
    """Of the branching matrix.

    ``relative`` is the thesis's: the mean over all entries of the error, which is relative where
    the truth is not zero. ``frobenius`` is the error's norm over the truth's. ``auc`` is the area
    under `roc`.
    """
    found, true = (as_numpy(each.branching_matrix()) for each in (model, truth))
    false_rates, true_rates = roc(model, truth)
    return {
        "relative": np.mean(np.abs(found - true) / np.where(true > 0, true, 1)).item(),
        "frobenius": (np.linalg.norm(found - true) / np.linalg.norm(true)).item(),
        "auc": float(np.trapezoid(true_rates, false_rates)),
    }


def roc(model: Hawkes, truth: Hawkes) -> tuple[Array, ...]:
    """The shares of the absent and of the true edges that a falling threshold lets through."""
    found, is_edge = as_numpy(model.branching_matrix()), as_numpy(truth.branching_matrix()) > 0
    ranks = np.unique(-found, return_inverse=True)[1] + 1
    counts = (np.bincount(ranks[own], minlength=ranks.max() + 1) for own in (~is_edge, is_edge))
    return tuple(own.cumsum() / max(1, own.sum()) for own in counts)


def fits(
    events: Events,
    build: Callable[[], Hawkes],
    trainer: MCEM,
    cases: Sequence[tuple[float, float]],
    methods: Sequence[str] = METHODS,
) -> Iterator[tuple[dict[str, Any], Hawkes]]:
    """A fit to the exact times, then one by each method for each width and share."""
    exact = {"width": 0.0, "share": 0.0, "method": "exact", "converged": True}
    yield exact, trainer.run(build(), events).model
    for width, share in cases:
        counts = censor(events, width, share, trainer.seed)
        for method in methods:
            own = copy.copy(trainer)
            own.imputation, own.progress = method, False
            result = own.run(build(), counts)
            case = {"width": float(width), "share": float(share), "method": method}
            yield case | {"converged": result.converged}, result.model

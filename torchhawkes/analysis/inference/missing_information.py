"""The covariance of a fit to rounded times or to counts, by the identity of Louis (1982).

The observed information is that of the exact times, less the variance of their score given the
intervals. Both are means over draws of the times. Distant stretches of the record vary
independently, so each one's score is a sample of its own, and a few dozen draws are enough.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from torchhawkes.analysis.inference.information import Covariance, inverse_hessian
from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Counts, Events
from torchhawkes.losses import NLL
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.imputation.sampler import BURN_IN, Imputer
from torchhawkes.optim import Vector
from torchhawkes.runtime.progress import progress
from torchhawkes.trainers import Newton
from torchhawkes.trainers.capabilities import features
from torchhawkes.trainers.newton.sampled import SampledCurvature
from torchhawkes.trainers.objective import Objective

SWEEPS, LEAST_DRAWS, MOST_DRAWS = 3, 8, 400
POOLED_EVENTS = 100_000  # about as many go into the information of exact times
MOST_STRETCHES, EVENTS_IN_A_STRETCH, INTERVALS_IN_A_STRETCH = 500, 20, 8
MAX_PARAMETERS = 2000
PRECISION = 0.1  # of a variance, at which the draws end
LEAST_OBSERVED = 0.01  # share of the information. A direction with less is not determined.


def louis(
    model: Hawkes, counts: Counts, is_free: NDArray[np.bool_], seed: int
) -> tuple[Covariance, Vector]:
    """The covariance of the model's learned entries, and the gradient of their total loss."""
    if Newton.objection(features(model, Penalty())) or len(is_free) > MAX_PARAMETERS:
        raise ValueError(
            "With rounded times, this model has no usable curvature. Use method='bootstrap'."
        )
    imputer, stretches = Imputer(counts, seed=seed), _stretches(counts)
    imputer.draw(model, BURN_IN // 2)
    size = int(np.clip(POOLED_EVENTS // len(counts), 1, MOST_DRAWS // 10))
    draws = [imputer.draw(model, SWEEPS) for _ in range(size)]
    objective = Objective(model, Events.concat(draws), NLL(), Penalty())
    complete = inverse_hessian(objective, is_free)
    gradient = objective(objective.read())[1] * objective.size / size
    values, vectors = np.linalg.eigh(complete.times(np.eye(len(is_free))) * size)
    root = vectors[:, values > 0] * values[values > 0] ** 0.5
    sums, squares = np.zeros((stretches.max() + 1, root.shape[1])), np.zeros([root.shape[1]] * 2)
    for number in progress(range(1, MOST_DRAWS + 1), "Missing information"):
        events = draws.pop() if draws else imputer.draw(model, SWEEPS)
        scores = _scores(model, events, stretches) @ root
        sums, squares = sums + scores, squares + scores.T @ scores
        if number % LEAST_DRAWS == 0:
            missing, turns = np.linalg.eigh((squares - sums.T @ sums / number) / (number - 1))
            most = missing.max(initial=0)
            if (2 / number / len(sums)) ** 0.5 * most < PRECISION * (1 - most) and number >= size:
                break
    is_seen = 1 - missing > LEAST_OBSERVED
    factor = root @ turns / np.sqrt((1 - missing).clip(min=LEAST_OBSERVED))
    is_lost = np.square(factor[:, ~is_seen]).sum(1) > 0.5 * np.square(factor).sum(1)
    nothing = sparse.csr_array((len(is_free),) * 2)
    return Covariance(nothing, factor, complete.is_known & ~is_lost), gradient


def _stretches(counts: Counts) -> NDArray[np.int64]:
    """For each scored event in the order of time, the number of its stretch. Those end in lulls."""
    own = counts.middles
    scored = as_numpy(own.scored)
    gaps = np.diff(as_numpy(own.times)[scored], prepend=-np.inf)
    gaps[np.diff(as_numpy(own.sequence_ids)[scored], prepend=-1) > 0] = np.inf
    most = min(len(gaps) // EVENTS_IN_A_STRETCH, int((gaps > 0).sum()) // INTERVALS_IN_A_STRETCH)
    is_first, rows = np.zeros(len(gaps), bool), np.flatnonzero(gaps)
    for near in np.array_split(rows, int(np.clip(most, 1, MOST_STRETCHES)))[1:]:
        is_first[near[gaps[near].argmax()]] = True
    return is_first.cumsum()


def _scores(model: Hawkes, events: Events, stretches: Any) -> Vector:
    """``[stretches, entries]``, the gradient of Σ log λ. That of ∫ λ hardly varies."""
    curvature = SampledCurvature(Objective(model, events, NLL(), Penalty()), is_whole=True)
    own, count = curvature.own, model.num_types
    sums, first = np.zeros((stretches.max() + 1, count, curvature.width)), 0
    for rows, scores in curvature.scores():
        np.add.at(sums, (stretches[first : first + len(rows)], as_numpy(rows)), as_numpy(scores))
        first += len(rows)
    found = np.hstack([sums[..., :own].reshape(len(sums), -1), sums[..., own:].sum(1)])
    return found[:, curvature.order.argsort()]

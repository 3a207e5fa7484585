"""From a maximum of the likelihood to the excitation that the events show.

Three steps follow the plain fit. Components that fit only noise go. Many noisy weights shrink
towards a pooled model. Then all that is left must beat a model with no excitation.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Role, fitted, learned
from torchhawkes.core.state import snapshot
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Adjacency, Dense
from torchhawkes.optim import Vector
from torchhawkes.trainers.auto import pooling
from torchhawkes.trainers.auto.evidence import Evidence
from torchhawkes.trainers.results import Excitation, FitResult

LEVEL = 0.04  # of the test against no excitation, which asks 3.2 nats of one weight and one decay
# A fit that nearly explodes must gain so many more nats, since a chance trend can look like that.
CRITICAL, EXTRA_GAIN = 0.8, 6.0
# A hidden level and excitation can trade places, so beside one, a chance gain gives a large weight.
BESIDE_A_LEVEL = 3.0  # more nats
BEYOND_DOUBT = 20  # times the gain that is needed, by `Evidence`. That spares a fit.
NOISE_GAIN = 4.0  # nats, which a component with a shape of its own seldom gains by chance


class Earning:
    """Changes a model that has its plain fit, in place.

    Args:
        plain: Fits a model to ``data`` by maximum likelihood.

    Attributes:
        results: Those of the fits that led to the model's values, in order.
        passes: Those of the fits that were tried and dropped.
        structure: If some weights are held at zero or share a factor, an adjacency that does that.
    """

    def __init__(self, first: FitResult, data: Any, plain: Callable[[Hawkes], FitResult]) -> None:
        self.model: Hawkes = first.model
        self.data, self.plain, self.results, self.passes = data, plain, [first], 0.0
        self.structure: Adjacency | None = None

    @staticmethod
    def serves(model: Hawkes) -> bool:
        """Whether the model learns weights that could all be zero. Communities need some."""
        adjacency = model.adjacency
        roles = {part.role for part in learned(adjacency).values()}
        is_network = adjacency.offers("terms") and not adjacency.offers("labels")
        if not roles or not roles <= {Role.WEIGHT, Role.FACTOR} or model.baseline.has_roots:
            return False
        is_network = is_network and not model.kernel.per_pair
        return model.surface is None and (
            adjacency.is_direct or (is_network and _is_poisson(model))
        )

    def run(self, is_rough: bool = False, width: float = 0.0) -> Excitation | None:
        """Take the three steps.

        Args:
            is_rough: The first fit is to be finished after the first step.
            width: That of the intervals within which the times were drawn.
        """
        model = self.model
        if not model.adjacency.is_direct:  # a network, whose edges are too many to list
            parts = learned(model.adjacency).values()
            self._gate(self._needed(sum(int(part.raw.count_nonzero()) for part in parts)))
            return None
        evidence, mask = Evidence(model, self.data), model.adjacency.mask
        allowed = np.ones(evidence.weights.shape, bool) if mask is None else as_numpy(mask) > 0
        is_pooled, freedom = np.zeros(allowed.shape[:2], bool), None
        if self._prune(evidence, allowed):
            allowed = as_numpy(self.structure.mask) > 0  # type: ignore[union-attr]
        elif is_rough:
            self.results.append(self.plain(model))
        left = evidence if len(self.results) == 1 else Evidence(model, self.data)
        if not model.kernel.per_pair and pooling.is_noisy(left, allowed.any(-1)):
            weights, groups, is_pooled = pooling.pooled(model, self.data, left, self._refit)
            self.structure = pooling.Tied(weights, groups, weights, model.link is not None)
            freedom = int(as_numpy(self.structure._factors()).astype(bool).sum())
        weights = as_numpy(model.adjacency.values)
        needed = self._needed(freedom or int(np.count_nonzero(weights)))
        is_sure = not self.data.is_binned and not _is_poisson(model)
        if not (is_sure and evidence.against(weights).sum() > BEYOND_DOUBT * needed):
            self._gate(needed)
        is_kept = as_numpy(model.adjacency.values).any(-1)
        is_known = not fitted(model.kernel) or (is_kept.any() and not model.kernel.per_pair)
        width = self.data.resolution if self.data.is_binned else width
        limits = np.where(is_kept, np.nan, evidence.upper_limits(bool(is_known), width))
        limits *= 1 if mask is None else as_numpy(mask).any(-1)
        return Excitation(*map(torch.from_numpy, (is_kept, is_pooled & is_kept, limits)))

    @property
    def score(self) -> float:
        """The model's log-likelihood."""
        return -self.results[-1].history[-1] * self.data.num_scored

    def _refit(self, adjacency: Adjacency) -> Vector:
        self.results.append(with_adjacency(self.model, adjacency, self.plain))
        return as_numpy(self.model.adjacency.values).copy()

    def _prune(self, evidence: Evidence, allowed: Any) -> bool:
        """Drop each component, or with shapes per pair each edge, whose shape fits only noise."""
        model = self.model
        if model.kernel.components == 1 and not model.kernel.per_pair:
            return False  # a lone component meets the test against no excitation
        gains = evidence.by_component()
        is_learned = np.concatenate(
            [[bool(fitted(x))] * x.components for x, _ in model.kernel.runs()]
        )
        is_used = (evidence.weights != 0) & is_learned
        if model.kernel.per_pair:
            is_noise = is_used & (gains < NOISE_GAIN + math.log(max(1, allowed.sum())))
            count, is_dropped = is_noise.sum(), is_noise | (is_learned & ~is_used)
        else:  # a spare component matters only if it adds to the branching
            branching = np.abs(evidence.weights * evidence.seen).sum((0, 1)) / model.num_types
            is_noise = is_learned & (gains.sum((0, 1)) < NOISE_GAIN) & (branching > pooling.BIAS)
            count, is_dropped = is_noise.sum(), np.broadcast_to(is_noise, gains.shape)
        if not count:
            return False
        state, before, kept = snapshot(model), self.score, allowed & ~is_dropped
        self._refit(masked := Dense(evidence.weights * kept, kept))
        if before - self.score > NOISE_GAIN * count:  # `Evidence` has missed what they explain
            model.load_state_dict(state)
            self.passes += self.results.pop().passes
            return False
        self.structure = masked
        return True

    def _needed(self, weights: int) -> float:
        """The nats by which the model must beat one with no excitation."""
        from scipy.special import chdtri

        kernel = self.model.kernel
        # A second parameter lets a kernel seek out a chance peak, so it counts three times.
        shapes = max(0, 3 * len(fitted(kernel)) - 2) * (weights if kernel.per_pair else 1)
        may_be = self.model.adjacency.outgoing().sum(1).max() > CRITICAL or self.model.impact
        is_critical = may_be and self.model.spectral_radius() > CRITICAL
        extra = EXTRA_GAIN * bool(is_critical) + BESIDE_A_LEVEL * bool(self.model.baseline.hidden)
        return chdtri(max(1, weights + shapes), LEVEL) / 2 + extra

    def _gate(self, needed: float) -> None:
        """The model becomes the best one with no excitation, unless it beats that by so much."""
        model, data = self.model, self.data
        if _is_poisson(model):
            counts = as_numpy(data.counts)
            score = (counts * np.log(counts.clip(min=1) / data.duration) - counts).sum()
            if self.score - score <= needed:
                _silence(model, data.counts.double() / data.duration)
                loss = -score / data.num_scored
                self.results.append(FitResult(model, True, "The rates are the mean rates.", [loss]))
        elif learned(model.baseline):  # since a held one may leave some event impossible
            other, nothing = copy.deepcopy(model), np.zeros(model.adjacency.values.shape)
            result = with_adjacency(other, Dense(nothing, nothing), self.plain)
            if self.score + result.history[-1] * data.num_scored > needed:
                self.passes += result.passes
            else:
                model.load_state_dict(other.state_dict())
                self.results.append(result)


def with_adjacency(
    model: Hawkes, adjacency: Adjacency, fit: Callable[[Hawkes], FitResult]
) -> FitResult:
    """Fit ``model`` with another adjacency, whose weights its own then takes."""
    own = model.adjacency
    try:
        model.adjacency = adjacency
        result = fit(model)
    finally:
        model.adjacency = own
    own.quantity.assign(adjacency.values.detach(), own.quantity.scale)
    return result


def _is_poisson(model: Hawkes) -> bool:
    """Whether it is a steady Poisson process with free rates, once its weights are zero."""
    baseline = model.baseline
    is_steady = baseline.is_steady and baseline.is_direct and bool(learned(baseline))
    return (
        is_steady and type(model) is Hawkes and not (model.space or model.counting or model.gains())
    )


@torch.no_grad()
def _silence(model: Hawkes, rates: torch.Tensor) -> None:
    for part in learned(model.adjacency).values():
        part.raw.zero_()
    own = model.baseline.quantity
    own.raw.copy_((rates.to(own.raw) / own.scale).maximum(own.lower_bound()))

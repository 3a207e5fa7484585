"""About how much each weight adds to the log-likelihood, with no pass over the events.

After one of a source's events, the target's rate is its mean rate plus the response. Two responses
then differ as two Poisson processes do, and each of the source's events adds that divergence.
"""

from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.kernels import forms
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector

MOST_PANELS = 96


class Evidence:
    """For a model's present shapes. Weights are ``[D, D, K]`` arrays.

    Attributes:
        weights: The model's.
        rates: ``[D]``, each type's mean rate.
        exposures: ``[D]``, each type's events.
        seen: ``[T, S, K]``, each component's mass within the record.
    """

    @torch.no_grad()
    def __init__(self, model: Hawkes, data: Any) -> None:
        self.weights = as_numpy(model.adjacency.values).copy()
        self.impact = model.mean_impact().item()
        self.exposures = as_numpy(data.counts).clip(min=0.5)
        self.rates = self.exposures / data.duration
        lags = as_numpy(forms.subdivided(model.kernel.knots(data.span), 2))
        lags = np.append(lags[: -1 : 1 + len(lags) // MOST_PANELS], lags[-1])
        if data.is_binned:  # which show nothing finer
            lags = np.unique(np.ceil(lags / data.resolution)) * data.resolution
        cdf = as_numpy(model.kernel.cdf(lags))
        cdf = cdf if model.kernel.per_pair else cdf[:, None, None]
        self.widths, self.masses, self.seen = np.diff(lags), np.diff(cdf, axis=0).clip(0), cdf[-1]

    def against(self, weights: Vector, others: Vector | float = 0.0) -> Vector:
        """``[D, D]``, the nats by which each edge's ``weights``, if true, beat ``others``."""
        from scipy.special import kl_div

        total = np.zeros(weights.shape[:2])
        for width, masses in zip(self.widths, self.masses * self.impact, strict=True):
            steady = width * self.rates[:, None]
            own, other = (
                np.maximum(steady + (x * masses).sum(-1), steady / 100) for x in (weights, others)
            )
            total += kl_div(own, other)
        return total * self.exposures

    def by_component(self) -> Vector:
        """``[D, D, K]``, that of each of the model's weights against zero, without the others."""
        alone = np.eye(self.weights.shape[-1])
        return np.stack([self.against(self.weights * own) for own in alone], -1)

    def errors(self) -> Vector:
        """``[D, D]``, the standard error of an absent edge's branching, under the mean shape."""
        shares = np.abs(self.weights) * self.seen + 1e-300
        if self.masses.shape[1:3] == (1, 1):
            shares = shares.sum((0, 1), keepdims=True)
        shares = shares / shares.sum(-1, keepdims=True) / self.seen.clip(min=1e-12)
        squares = np.einsum("b...,b->...", (self.masses * shares).sum(-1) ** 2, 1 / self.widths)
        return np.sqrt(self.rates[:, None] / self.exposures / squares.clip(min=1e-300))

    def upper_limits(self, is_shape_known: bool, width: float) -> Vector:
        """``[D, D]``, one-sided 95% limits on the branching of edges that are near zero.

        With no known shape, they hold for a mean lag up to the source's mean gap.

        Args:
            width: That of the ticks or bins, which blur any quicker response.
        """
        unknown = np.sqrt(2 * self.rates[:, None] / self.rates / self.exposures)
        scores = np.sqrt(2 * self.against(self.weights)) + 1.645
        blurred = np.sqrt(width * self.rates[:, None] / self.exposures)
        errors = np.maximum(self.errors() if is_shape_known else unknown, blurred)
        return scores * errors + 3 / self.exposures

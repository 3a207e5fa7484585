"""How much of a model's branching the data can have shown, given that they end."""

import torch
from torch import Tensor

from torchhawkes.models.composition import Composition

MAX_TYPES = 500  # for which the branching matrix is formed
OUTLASTING = 0.1  # the share of a component's response that lies beyond the window
WITHIN = 0.8  # the least share of the spectral radius that must act within the window


@torch.no_grad()
def weights_within(model: Composition, span: float) -> tuple[Tensor, Tensor] | None:
    """``[D, D, K]`` each: the positive weights, and the part of them that acts within ``span``.

    None if nearly all does, or if the model is too large or too free to tell.
    """
    masses = model.kernel.cdf([span])[0]
    if masses.min() > 1 - OUTLASTING or model.num_types > MAX_TYPES or model.surface:
        return None
    weights = model.adjacency.values.clamp(min=0) * model.mean_impact()
    return weights, weights * masses


def radius_of(weights: Tensor) -> float:
    """The spectral radius of ``[D, D, K]`` weights."""
    return torch.linalg.eigvals(weights.sum(-1).cpu()).abs().max().item()


def far_smaller_radius(model: Composition, span: float) -> float | None:
    """The spectral radius within ``span``, if much of the fitted one lies beyond that."""
    if (found := weights_within(model, span)) is None:
        return None
    whole, within = map(radius_of, found)
    return within if within < WITHIN * whole else None

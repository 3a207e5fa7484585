"""The branching matrix's eigenvalues as functions of the parameters."""

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy
from torchhawkes.models import Hawkes
from torchhawkes.models.composition import MAX_DENSE_TYPES
from torchhawkes.optim import Vector
from torchhawkes.optim.flat import Flat

# Two eigenvalues whose gap is under so many of its standard errors may be one repeated eigenvalue.
# The square of the gap is smooth in the weights, and is then half as many errors from zero.
REPEATED = 5.0


def positive_branching(model: Hawkes) -> Tensor:
    """``[D, D]``, the matrix whose largest eigenvalue is the spectral radius."""
    return model.seen_weights().clamp(min=0).sum(-1) * model.mean_impact()


def leading(model: Hawkes) -> Vector:
    """The real parts of the two eigenvalues that have the largest. One type has only one."""
    return np.sort(np.linalg.eigvals(as_numpy(positive_branching(model))).real)[::-1][:2]


def leading_gradients(model: Hawkes, flat: Flat) -> Vector:
    """The gradients of `leading` in ``flat``, as rows. NaN where an eigenvalue has none."""
    from scipy.linalg import eig

    matrix = positive_branching(model)
    values, left, right = eig(as_numpy(matrix), left=True)
    rows = []
    for n in np.argsort(-values.real)[:2]:
        first, second = left[:, n].conj(), right[:, n]
        overlap = first @ second if abs(first @ second) > 1e-8 else np.nan
        rows.append(_gradient(flat, matrix, (np.outer(first, second) / overlap).real))
    return np.stack(rows)


def knots_bias(model: Hawkes, flat: Flat) -> Vector:
    """How far the knots of a spline baseline lower the mean of the likelihood's gradient.

    Each knot beyond the first absorbs the chance excess of clusters near it, as a fixed effect does
    in an autoregression. That takes the gradient of -log det(I - B) from the likelihood's.
    """
    count, members = model.num_types, model.baseline.members()
    knots = sum(own.num_rates - 1 for own in members if own.basis() is not None)
    if not knots or count > MAX_DENSE_TYPES or leading(model)[0] >= 1:
        return np.zeros(sum(flat.sizes))
    matrix = positive_branching(model)
    derivs = np.linalg.inv(np.eye(count) - as_numpy(matrix)).T
    return knots * _gradient(flat, matrix, derivs)


def _gradient(flat: Flat, matrix: Tensor, derivs: Vector) -> Vector:
    total = (matrix * torch.from_numpy(derivs).to(matrix)).sum()
    return flat.gradient(total, True) if total.requires_grad else np.zeros(sum(flat.sizes))

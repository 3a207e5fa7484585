"""The integrated covariance and skewness of Achab and others (2017), measured and modelled.

With R = (I - G)⁻¹ for the branching matrix G, and the rates Λ, the covariance is C = R diag(Λ) Rᵀ.
The skewness K_iij is Σ_m R_im² C_jm + 2 R_im R_jm (C_im - Λ_m R_im).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.trainers.cumulants.covariances import Array, Covariances, Prediction


class Measured(NamedTuple):
    """``[2, D, D]`` each: C and K_iij, and their errors, from noise and from the window's end."""

    values: Array
    errors: Array
    window: float


def measured(covariances: Covariances) -> Measured:
    """Over the window at which the skewness's noise has grown as large as what is left out."""
    from torchhawkes.trainers.cumulants.window_counts import moments_around

    rates, lags, duration = covariances.rates, covariances.lags, covariances.duration
    pooled = covariances.integrated().sum((1, 2))
    last = min(covariances.last_excess(), len(lags) - 1)
    missed = 1 - pooled / pooled[last]
    noise = lags * np.sqrt(rates.mean() / duration)
    rung = len(lags) - 1 if covariances.is_given else max(1, int(np.argmax(missed <= noise)))
    window, missed = lags[rung], max(0.0, missed[rung]) * (rung < last)
    sums, anchors = moments_around(covariances.data, rates, window)
    if not anchors.all():
        raise ValueError(
            f"Some type has no event with room for a window of {window:.4g} on both sides. Give a "
            "shorter window, leave out the rarest types, or use Newton."
        )
    near, mixed, squares, overlaps = sums * (rates / anchors)[:, None]
    covariance = (near + near.T) / 2
    spread = overlaps + overlaps.T + np.diag(2 * window * rates)  # of the counts in a window
    skewness = (
        2 * (mixed - rates[:, None] * spread) + (squares - np.outer(rates, spread.diagonal())).T
    )
    own, values = np.abs(covariance.diagonal()), np.stack([covariance, skewness / 3])
    # The variances are those of a Gaussian process with this covariance.
    second = 2 * window * (np.outer(own, own) + covariance**2)
    third = 6 * window**2 * own[:, None] * (np.outer(own, own) + 2 * covariance**2)
    biases = values * missed * np.array([1, 3])[:, None, None]
    return Measured(values, np.sqrt(np.stack([second, third]) / duration + biases**2), window)


def modelled(matrix: Tensor, rates: Tensor) -> Tensor:
    """``[2, D, D]``, C and K_iij for a branching matrix."""
    reach = torch.linalg.inv(torch.eye(len(matrix), dtype=matrix.dtype) - matrix)
    covariance = reach * rates @ reach.T
    skewness = reach.square() @ covariance.T + 2 * (reach * (covariance - reach * rates)) @ reach.T
    return torch.stack([covariance, skewness])


def matched(
    found: Measured,
    rates: Array,
    guide: Prediction | None,
    allowed: Any,
    iterations: int,
    record: Callable[[float], None],
) -> tuple[Array, bool]:
    """The matrix that misses all of these by the fewest errors, and whether the search ended."""
    from scipy.linalg import sqrtm
    from scipy.optimize import Bounds, minimize

    if guide is None:  # the paper's start, which matches the covariance with no direction
        root = sqrtm(found.values[0]).real / np.sqrt(rates)
        start, steps = np.eye(len(rates)) - np.linalg.pinv(root), np.full(root.shape, 0.01)
    else:
        start, steps = guide.matrix, guide.errors
    start = start.clip(min=0) * allowed
    start *= 0.99 / max(0.99, np.abs(np.linalg.eigvals(start)).max())
    values, errors, means = map(torch.from_numpy, (*found[:2], rates))

    def misfit(point: Array) -> tuple[float, Array]:
        free = torch.tensor(point.reshape(steps.shape), requires_grad=True)
        total = ((modelled(free * torch.from_numpy(steps), means) - values) / errors).square().sum()
        if guide is not None:
            total = total + (free - torch.from_numpy(guide.matrix / steps)).square().sum()
        return total.item(), torch.autograd.grad(total, free)[0].numpy().ravel()

    best = minimize(
        misfit,
        (start / steps).ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.where(allowed, np.inf, 0).ravel()),
        callback=lambda intermediate_result: record(intermediate_result.fun),
        options={"maxiter": iterations, "maxfun": 10 * iterations, "maxcor": 30, "ftol": 1e-8},
    )
    return best.x.reshape(steps.shape) * steps, best.status != 1

"""The least-squares error for fixed shapes: a non-negative quadratic program for each target."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.losses import LSE, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, intensities
from torchhawkes.models.baselines import FLOOR
from torchhawkes.models.responses.picking import response
from torchhawkes.parameters import learned, searched
from torchhawkes.trainers.base import FitResult, Trainer, checked_loss, checked_penalty

Array = NDArray[np.float64]

MAX_UNKNOWNS = 4096  # for one target
RIDGE = 1e-13  # relative to the diagonal; it settles weights that the data cannot tell apart


class QP(Trainer):
    """The exact minimum of the `LSE` in the baseline and the weights, when all else is fixed.

    An active-set method solves it, so there is no tolerance, and zeros are exact. With
    ``Exponential(decays, learn=False)`` this is the usual fit of a sum of exponentials.

    Args:
        loss: An `LSE`, to choose its method or tolerance.
        penalty: L1, L2 or their sum.
        progress: Show a progress bar once a fit has taken two seconds.
    """

    def __init__(
        self, loss: Loss | None = None, penalty: Penalty | None = None, progress: bool = True
    ) -> None:
        loss = checked_loss(loss, LSE())
        if not isinstance(loss, LSE):
            raise ValueError(
                f"QP minimises the exact LSE, not the {type(loss).__name__}. Use LBFGS."
            )
        self.loss, self.penalty, self.progress = loss, checked_penalty(penalty), progress

    def check(self, model: Hawkes) -> None:
        self.loss.check(model)
        _ = model.baseline.quantity, model.adjacency.quantity  # they must be ones that can be set
        free = set(learned(model)) | set(searched(model))
        if others := sorted(free - {"baseline.rate", "adjacency.values"}):
            raise ValueError(
                f"QP cannot learn {others[0]}. Hold it with learn=False, or use LBFGS."
            )
        if not self.penalty.is_smooth(signed=False):
            raise ValueError(f"QP takes L1 and L2, not {self.penalty}. Use the Proximal trainer.")
        unknowns = model.baseline.num_levels + model.num_types * model.kernel.components
        if unknowns > MAX_UNKNOWNS:
            raise ValueError(
                f"QP takes {MAX_UNKNOWNS} unknowns for a type, not {unknowns}. Use LBFGS."
            )

    def run(self, model: Hawkes, events: Events) -> FitResult:
        from tqdm.auto import tqdm

        self.check(model)
        model.initialize(events)
        shown = {"delay": 2, "leave": False, "disable": not self.progress}
        program = _Program.of(model, events, self.loss.for_training(full_batch=True), shown)
        rate = model.baseline.quantity
        weights = model.adjacency.quantity
        count = model.baseline.num_levels
        levels = as_numpy(model.baseline.levels())
        values = np.hstack(
            [levels.T, as_numpy(model.adjacency.values).reshape(model.num_types, -1)]
        )
        is_weight = np.arange(values.shape[1]) >= count
        unit = events.duration * self.loss.scale(events)
        program = program._replace(
            hessians=program.hessians + np.diag(unit * self.penalty.l2 * is_weight),
            slopes=program.slopes + unit * self.penalty.l1 * is_weight,
        )
        allowed = np.ones_like(values, dtype=bool)
        if model.adjacency.mask is not None:
            allowed[:, count:] = as_numpy(model.adjacency.mask).reshape(model.num_types, -1)
        history = [program.at(values) / events.duration]
        for target in tqdm(range(model.num_types), "QP", **shown):
            hessian = program.hessians[target % len(program.hessians)]
            # A level that is never observed keeps its start, and a weight with no effect is zero.
            free = allowed[target] & (hessian.diagonal() > 0)
            values[target, is_weight] = 0
            values[target, free] = _solve(hessian[np.ix_(free, free)], program.slopes[target, free])
        found = torch.from_numpy(values).to(rate.scale)
        rate.assign(
            found[:, :count].T.reshape(rate.scale.shape).maximum(FLOOR * rate.scale), rate.scale
        )
        weights.assign(found[:, count:].view_as(weights.scale), weights.scale)
        history.append(program.at(values) / events.duration)
        return FitResult(model, True, "Solved the quadratic program.", history)


class _Program(NamedTuple):
    """T times the LSE is Σ_i x_i H_i x_i / 2 + c_i x_i. x_i is a type's levels, then weights."""

    hessians: Array  # [1 or D, n, n]
    slopes: Array  # [D, n]

    @classmethod
    def of(cls, model: Hawkes, events: Events, loss: LSE, shown: dict[str, Any]) -> "_Program":
        """The gradient at a unit weight, less that at zero, is a column of H.

        With a shared kernel all targets have one H, so each can take another column.
        """
        from tqdm.auto import tqdm

        num_types = model.num_types
        components = model.kernel.components
        count = model.baseline.num_levels
        strengths = intensities.strengths(model, events)

        def gradient(targets: Any, columns: Any) -> Array:
            weights = torch.zeros_like(model.adjacency.values).flatten(1)
            weights[targets, columns] = 1
            levels = torch.zeros_like(model.baseline.levels(), requires_grad=True)
            shaped = weights.requires_grad_().view(num_types, num_types, components)
            total = loss.total_at(
                model.baseline, levels, response(model.kernel, shaped, events, strengths)
            )
            for_levels, for_weights = torch.autograd.grad(total, (levels, weights))
            return np.hstack([as_numpy(for_levels).T, as_numpy(for_weights)])

        types, size = np.arange(num_types), count + num_types * components
        slopes, per_pair = gradient(types[:0], types[:0]), model.kernel.per_pair
        hessians = np.zeros((num_types if per_pair else 1, size, size))
        for step in tqdm(range(components * len(hessians)), "QP terms", **shown):
            columns = np.full(num_types, step) if per_pair else types * components + step
            hessians[types * per_pair, count + columns] = gradient(types, columns) - slopes
        hessians[:, :count, count:] = hessians[:, count:, :count].swapaxes(1, 2)
        hessians[:, range(count), range(count)] = 2 * as_numpy(
            model.baseline.steps(events).exposure
        )
        return cls((hessians + hessians.swapaxes(1, 2)) / 2, slopes)

    def at(self, values: Array) -> float:
        return float(
            ((values[:, None] @ self.hessians)[:, 0] / 2 + self.slopes).ravel() @ values.ravel()
        )


def _solve(hessian: Array, slope: Array) -> Array:
    """The x ≥ 0 that minimises x H x / 2 + slope x, as a least-squares problem in a root of H."""
    from scipy.linalg import cholesky, solve_triangular
    from scipy.optimize import nnls

    sizes = hessian.diagonal() ** -0.5
    unit, ridge = hessian * sizes * sizes[:, None], RIDGE
    while True:
        try:
            root = cholesky(unit + ridge * np.eye(len(unit)))
            break
        except np.linalg.LinAlgError:  # components so alike that rounding made H indefinite
            ridge *= 10
    return (
        sizes
        * nnls(root, solve_triangular(root, -slope * sizes, trans="T"), maxiter=30 * len(unit))[0]
    )

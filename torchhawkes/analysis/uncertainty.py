"""Standard errors and intervals of a fit, in natural units."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.forecasting import checked_level
from torchhawkes.checks import as_numpy, whole_number
from torchhawkes.data import Events
from torchhawkes.losses import LSE, NLL, Loss, StratifiedLSE
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.parameters import (
    Quantity,
    Role,
    fitted,
    learned,
    quantities,
    searched,
)
from torchhawkes.trainers import LBFGS, Trainer
from torchhawkes.trainers.base import checked_loss
from torchhawkes.trainers.many import on_all_cores, quietly
from torchhawkes.trainers.objective import Objective

METHODS = ("information", "sandwich", "bootstrap")

WEIGHTS = "adjacency.values"  # the key of all the weights, however they are stored
ON_BOUNDARY = 1e-7  # in natural steps
MAX_TYPES_FOR_RADIUS = 500


class UncertaintyWarning(UserWarning):
    """Some estimates have no standard error, or the model is not at the loss's minimum."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StandardErrors(Mapping[str, Tensor]):
    """By parameter, such as ``"kernel.decay"``, and for ``"spectral_radius"``.

    Attributes:
        flagged: Where an estimate lies on its boundary, or the data does not determine it. Its
            error and its interval are NaN, and the others' take it as known.
    """

    method: str
    estimates: dict[str, Tensor]
    errors: dict[str, Tensor]
    flagged: dict[str, Tensor]
    ranges: dict[str, tuple[float, bool]]  # the least value, and whether it lies beyond reach

    def intervals(self, level: float = 0.95) -> dict[str, Tensor]:
        """``[2, ...]`` each. Those of decays, widths and the like are even in the logarithm."""
        width, found = torch.special.ndtri(torch.tensor((1 + checked_level(level)) / 2)).item(), {}
        for name, error in self.errors.items():
            (least, is_log), value = self.ranges[name], self.estimates[name]
            offsets = torch.stack([-width * error, width * error])
            by_factors = least + (value - least) * (offsets / (value - least)).exp()
            found[name] = by_factors if is_log else (value + offsets).clamp(min=least)
        return found

    def __getitem__(self, name: str) -> Tensor:
        return self.errors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.errors)

    def __len__(self) -> int:
        return len(self.errors)

    def __repr__(self) -> str:
        return f"StandardErrors(by the {self.method}, {self.errors})"


def standard_errors(
    model: Hawkes,
    events: Events,
    loss: Loss | None = None,
    method: str | None = None,
    *,
    trainer: Trainer | None = None,
    samples: int = 100,
    seed: int = 0,
) -> StandardErrors:
    """For a ``model`` that was fitted to ``events``. It stays as it is.

    Args:
        loss: The one that the fit minimised. By default the NLL.
        method: ``"information"``, the default for the NLL; ``"sandwich"``, that for the LSE; or
            ``"bootstrap"``, which refits to ``samples`` simulations: that with a ``trainer``.
        trainer: The one that made the fit, with its penalty. It may be any.

    Example:
        >>> events = Hawkes(1, baseline=1.0, adjacency=0.5).simulate(5000)
        >>> from torchhawkes import fit
        >>> errors = standard_errors(fit(Hawkes(1), events).model, events)
        >>> 0.02 < errors["baseline.rate"].item() < 0.05
        True
    """
    model.check(events)
    loss = checked_loss(loss, NLL())
    loss = LSE() if isinstance(loss, StratifiedLSE) else loss
    method = method or METHODS[2 if trainer else not isinstance(loss, NLL)]
    if method not in METHODS or (method == "information" and not isinstance(loss, NLL)):
        raise ValueError(f"method={method!r} does not suit this loss. Use one of {METHODS[1:]}.")
    model = copy.deepcopy(model).double().initialize(events)
    estimates, parts = _estimates(model), _parts(model)
    flagged = {name: torch.zeros_like(value, dtype=torch.bool) for name, value in estimates.items()}
    flagged |= {name: _on_boundary(part) for name, part in parts.items()}
    if method == "bootstrap":
        refit = trainer or (None if isinstance(loss, NLL) else LBFGS(loss, progress=False))
        errors = _bootstrap(model, events, refit, whole_number("samples", samples, 2), seed)
    else:
        with torch.enable_grad():
            errors = _from_curvature(model, events, loss, method, flagged)
    if model.adjacency.mask is not None and WEIGHTS in errors:
        flagged[WEIGHTS] &= model.adjacency.mask.cpu()  # a masked weight is known
    if names := [
        f"{n} ({int(own.sum())} of {own.numel()})" for n, own in flagged.items() if own.any()
    ]:
        warnings.warn(
            f"These lie on their boundary or are not determined, so their standard errors are NaN: "
            f"{', '.join(names)}. See the result's flagged.",
            UncertaintyWarning,
            stacklevel=2,
        )
    errors = {name: errors[name].masked_fill(flagged[name], torch.nan) for name in estimates}
    ranges = dict.fromkeys(estimates, (0.0, False)) | {
        name: (own.least, own.is_log and own.least > -math.inf) for name, own in parts.items()
    }
    return StandardErrors(method, estimates, errors, flagged, ranges)


def _parts(model: Hawkes) -> dict[str, Any]:
    """Factors have no errors of their own: many sets of them give the same weights."""
    return {n: x for n, x in fitted(model).items() if x.role not in (Role.FACTOR, Role.MODULE)}


@torch.no_grad()
def _estimates(model: Hawkes) -> dict[str, Tensor]:
    found = {name: part() for name, part in _parts(model).items()}
    if model.num_types <= MAX_TYPES_FOR_RADIUS:
        roles = {part.role for part in quantities(model.adjacency).values()}
        if Role.FACTOR in roles or (model.adjacency.is_direct and learned(model.adjacency)):
            found[WEIGHTS] = model.adjacency.values
        found["spectral_radius"] = torch.tensor(model.spectral_radius(), dtype=torch.float64)
    return {name: value.cpu().clone() for name, value in found.items()}


def _on_boundary(part: Quantity) -> Tensor:
    raw = part.raw.detach()
    is_at_limit = (raw - part.lower_bound() < ON_BOUNDARY) | (
        part.upper_bound() - raw < ON_BOUNDARY
    )
    return (is_at_limit & part.raw.requires_grad).cpu()


def _from_curvature(
    model: Hawkes, events: Events, loss: Loss, method: str, flagged: dict[str, Tensor]
) -> dict[str, Tensor]:
    """The errors. ``flagged`` gains those that turn out to be undetermined."""
    from scipy import sparse

    from torchhawkes.analysis import information

    roles = {part.role for part in learned(model).values()}
    if roles & {Role.FACTOR, Role.MODULE} or model.surface is not None:
        raise ValueError(
            "Factors, surfaces and modules of your own have no usable curvature. Use "
            "method='bootstrap'."
        )
    loss.check(model)
    objective = Objective(model, events, loss, Penalty())
    is_free = np.concatenate([~as_numpy(flagged[name]).ravel() for name in objective.parts])
    covariance = information.inverse_hessian(objective, is_free)
    slopes = objective(objective.read())[1] * objective.scale * loss.size(events)
    step = covariance.times(slopes)  # Newton's
    if method == "sandwich":
        covariance = information.sandwich(objective, covariance, loss)
    spreads = covariance.variances(sparse.eye_array(len(is_free), format="csr")) ** 0.5
    if np.mean(np.square(step / spreads.clip(min=1e-300))[covariance.is_known].tolist() or 0) > 9:
        warnings.warn(
            f"The model lies many standard errors from the minimum of the {type(loss).__name__}. "
            "Fit it first, or pass the loss or the trainer that fitted it.",
            UncertaintyWarning,
            stacklevel=3,
        )
    errors = {name: torch.zeros(own.shape, dtype=torch.float64) for name, own in flagged.items()}
    for name in searched(model):  # the loss jumps with it
        flagged[name] = torch.ones_like(flagged[name])
    for name, part in objective.parts.items():
        piece, (size,) = objective.pieces[part], torch.autograd.grad(part().sum(), part.raw)
        errors[name] = size.cpu().abs() * torch.from_numpy(spreads[piece]).view_as(size)
        flagged[name] = torch.from_numpy(~covariance.is_known[piece]).view_as(size)
    if "spectral_radius" in flagged:
        gradient = _radius_gradient(model, objective)
        errors["spectral_radius"] += (
            covariance.variances(sparse.csr_array(gradient[None])).item() ** 0.5
        )
        flagged["spectral_radius"] = errors["spectral_radius"] == 0
    return errors


def _radius_gradient(model: Hawkes, objective: Objective) -> np.ndarray:
    from scipy.linalg import eig

    matrix = model.adjacency.values.clamp(min=0).sum(-1) * model.mean_impact()
    values, left, right = eig(as_numpy(matrix), left=True)
    first, second = (np.abs(own[:, values.real.argmax()]) for own in (left, right))
    overlap = first @ second if first @ second > 1e-8 else np.inf  # else it has no derivative
    radius = (matrix * torch.from_numpy(np.outer(first, second) / overlap).to(matrix)).sum()
    return objective.gradient(radius) if radius.requires_grad else np.zeros(sum(objective.sizes))


def _bootstrap(
    model: Hawkes, events: Events, trainer: Trainer | None, samples: int, seed: int
) -> dict[str, Tensor]:
    """New events on the same windows, after the same history."""
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    seeds = rng.integers(2**62, size=samples).tolist()
    past = events.keep(~events.scored).replace(ends=events.starts)

    def refit(number: int) -> tuple[dict[str, Tensor], bool]:
        path = model.simulate(events.end, seeds[number], history=past)
        path = path.keep(path.times <= path.per_event(events.ends)).replace(ends=events.ends)
        result = quietly(model, path, trainer)
        return _estimates(result.model), result.converged

    draws, converged = zip(*on_all_cores(refit, samples, "Bootstrap"), strict=True)
    if failures := samples - sum(converged):
        warnings.warn(
            f"{failures} of the {samples} refits did not converge.", UncertaintyWarning, 3
        )
    return {name: torch.stack([draw[name] for draw in draws]).std(0) for name in draws[0]}

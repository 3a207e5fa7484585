"""Standard errors and intervals of a fit, in natural units.

For the likelihood, Newton's blocks give the information of the rates and weights, and each shape
costs about a pass more. With the LSE, or a model that `Newton` does not serve, the cost is about
D·K passes. Both methods warn if the model is far from that loss's minimum.

The knots of a smooth baseline absorb some clusters, which lowers the weights a little. The errors
include the size of that bias.
"""

import copy
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.analysis.inference import spectrum
from torchhawkes.core.checks import as_numpy, checked_level, whole_number
from torchhawkes.core.parameters import (
    Described,
    Role,
    fitted,
    learned,
    quantities,
    searched,
)
from torchhawkes.data import Bins, Counts, Events
from torchhawkes.data.observations import recorded
from torchhawkes.losses import NLL, Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.models.hawkes import require_hawkes
from torchhawkes.models.simulation import bins
from torchhawkes.models.starts.unseen import entries_from, unseen_types
from torchhawkes.trainers import LBFGS, Trainer
from torchhawkes.trainers.base import checked_loss
from torchhawkes.trainers.many import on_all_cores, quietly
from torchhawkes.trainers.objective import Objective

METHODS = ("information", "sandwich", "bootstrap")

WEIGHTS = "adjacency.values"  # the key of all the weights, however they are stored
ON_BOUNDARY = 1e-7  # in natural steps
RADIUS = "spectral_radius"
BOUND, FLAT, JUMPS, REPEATED = "at a limit", "not determined", "no gradient", "repeated eigenvalue"


class UncertaintyWarning(UserWarning):
    """Some estimates have no standard error, or the model is not at the loss's minimum."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StandardErrors(Mapping[str, Tensor]):
    """Standard errors by a parameter's name, such as ``"kernel.decay"`` or ``"spectral_radius"``.

    Attributes:
        flagged: Where an estimate has no standard error. Its error and its interval are NaN, and
            the others' take it as known. `posterior` gives intervals on a boundary too.
        causes: Why, as an array of text that is empty elsewhere: ``"at a limit"`` of its range;
            ``"not determined"`` by the data; ``"no gradient"``, for a lag at which the kernel
            jumps; or ``"repeated eigenvalue"``, for a radius that may have no derivative.
        method: How they were estimated.
        estimates, errors: The fitted values and their standard errors, by name.
    """

    method: str
    estimates: dict[str, Tensor]
    errors: dict[str, Tensor]
    flagged: dict[str, Tensor]
    ranges: dict[str, tuple[float, bool]]  # the least value, and whether it lies beyond reach
    causes: dict[str, Any] = dataclasses.field(default_factory=dict)

    def intervals(self, level: float = 0.95) -> dict[str, Tensor]:
        """Compute confidence intervals. Those of decays, widths and the like are even in the
        logarithm.

        Args:
            level: The share that the interval should cover, between 0 and 1.

        Returns:
            ``[2, ...]`` for each parameter, with the lower ends first.
        """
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
    events: Any,
    loss: Loss | None = None,
    method: str | None = None,
    *,
    trainer: Trainer | None = None,
    samples: int = 100,
    seed: int = 0,
) -> StandardErrors:
    """Estimate the standard errors of a fitted model's parameters.

    On a short record, or where a weight may be zero, `posterior` gives better intervals.

    Args:
        model: The fitted model, which stays as it is.
        events: The `Events` of the fit, or its `Counts`. The errors allow for rounded times.
        loss: The loss that the fit minimised. By default it is the NLL.
        method: How to estimate them. ``"information"`` inverts the observed information, and is the
            default for the NLL. ``"sandwich"`` is the default for the LSE. ``"bootstrap"`` refits
            the model to simulated data sets, and is the default when ``trainer`` is given.
        trainer: The trainer that made the fit, with its penalty. The bootstrap takes any trainer.
        samples: The number of data sets in the bootstrap.
        seed: The seed of the random numbers. The same seed gives the same result.

    Returns:
        A `StandardErrors`, which maps each parameter's name, such as ``"kernel.decay"``, to its
        errors in natural units.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(5000)
        >>> errors = th.standard_errors(th.fit(th.Hawkes(1), events).model, events)
        >>> 0.02 < errors["baseline.rate"].item() < 0.05
        True
    """
    require_hawkes(model, "standard_errors")
    loss = checked_loss(loss, NLL()).exact()
    given = events = recorded(events)
    is_ignored = trainer is not None and model.is_rounded(events) and not trainer.completes
    is_imputed = type(loss) is NLL and model.imputes(events) and not is_ignored
    hidden = events.intervals() if is_imputed else None
    if is_imputed or (isinstance(loss, NLL) and not trainer and model.is_rounded(events)):
        events = events.completed(seed).to(model.device)
    events = model.scored(loss.observed(model, events))
    method = method or METHODS[2 if trainer else not isinstance(loss, NLL)]
    if method not in METHODS or (method == "information" and not isinstance(loss, NLL)):
        raise ValueError(f"method={method!r} does not suit this loss. Use one of {METHODS[1:]}.")
    if method == "sandwich" and events.is_binned:
        raise ValueError(
            "Counts have no sandwich. Use th.counting.NegativeBinomial() in the model."
        )
    if hidden is not None and method != METHODS[0] and (method != METHODS[2] or given is hidden):
        raise ValueError(f"method={method!r} needs the events' times. Leave it out.")
    model = copy.deepcopy(model).double().initialize(events)
    estimates, parts = current_values(model), _parts(model)
    causes = {name: np.full(value.shape, "", object) for name, value in estimates.items()}
    for name, part in parts.items():
        causes[name][as_numpy(on_boundary(part))] = BOUND
        if part.role is Role.WEIGHT:
            causes[name][as_numpy(entries_from(model.adjacency, part, unseen_types(events)))] = FLAT
    if method == "bootstrap":
        refit = trainer or (None if isinstance(loss, NLL) else LBFGS(loss, progress=False))
        tick = given.resolution if hidden is not None else None
        samples = whole_number("samples", samples, 2)
        errors, gap = _bootstrap(model, events, refit, samples, seed, tick)
    else:
        with torch.enable_grad():
            errors, gap = _from_curvature(model, events, loss, method, causes, hidden, seed)
    if model.adjacency.mask is not None and WEIGHTS in errors:
        causes[WEIGHTS][~as_numpy(model.adjacency.mask)] = ""  # a masked weight is known
    for name, part in parts.items():
        causes[name][as_numpy(part.idle())] = ""
    if RADIUS in causes and len(top := spectrum.leading(model)) > 1 and top[0] > 0:
        causes[RADIUS][not top[0] - top[1] >= spectrum.REPEATED * gap] = REPEATED
    flagged = {name: torch.tensor(own != "") for name, own in causes.items()}
    if names := [
        f"{name} ({np.sum(own != '')} of {own.size}): {' or '.join(sorted(set(own.flat) - {''}))}"
        for name, own in causes.items()
        if flagged[name].any()
    ]:
        warnings.warn(
            f"These lie on their boundary or are not determined, so their standard errors are NaN: "
            f"{'; '.join(names)}. th.posterior gives intervals on a boundary too.",
            UncertaintyWarning,
            stacklevel=2,
        )
    errors = {name: errors[name].masked_fill(flagged[name], torch.nan) for name in estimates}
    ranges = dict.fromkeys(estimates, (0.0, False)) | {
        name: (own.least, (own.is_log or own.is_skewed) and own.least > -math.inf)
        for name, own in parts.items()
    }
    return StandardErrors(method, estimates, errors, flagged, ranges, causes)


def _parts(model: Hawkes) -> dict[str, Any]:
    """Factors have no errors of their own: many sets of them give the same weights."""
    return {n: x for n, x in fitted(model).items() if x.role not in (Role.FACTOR, Role.MODULE)}


@torch.no_grad()
def current_values(model: Hawkes) -> dict[str, Tensor]:
    """Each fitted parameter in natural units, and the spectral radius."""
    found = {name: part() for name, part in _parts(model).items()}
    if model.num_types <= spectrum.MAX_DENSE_TYPES:
        roles = {part.role for part in quantities(model.adjacency).values()}
        if Role.FACTOR in roles or (model.adjacency.is_direct and learned(model.adjacency)):
            found[WEIGHTS] = model.adjacency.values
        found[RADIUS] = torch.tensor(model.spectral_radius(), dtype=torch.float64)
    return {name: value.cpu().clone() for name, value in found.items()}


def on_boundary(part: Described) -> Tensor:
    """Which entries of a learned parameter lie at an end of their range."""
    raw = part.raw.detach()
    is_at_limit = (raw - part.lower_bound() < ON_BOUNDARY) | (
        part.upper_bound() - raw < ON_BOUNDARY
    )
    return (is_at_limit & part.raw.requires_grad).cpu()


def inflation(model: Hawkes, data: Events | Bins) -> float:
    """A factor on variances. A fit to counts takes a part of their dispersion for signal."""
    if not (data.is_binned and model.counting and model.counting.learns_spread):
        return 1.0
    return data.num_scored / max(1, data.num_scored - model.degrees_of_freedom())


def _from_curvature(
    model: Hawkes,
    events: Events,
    loss: Loss,
    method: str,
    causes: dict[str, Any],
    hidden: Counts | None,
    seed: int,
) -> tuple[dict[str, Tensor], float]:
    """The errors, and that of the gap between the leading eigenvalues. It adds to ``causes``."""
    from scipy import sparse

    from torchhawkes.analysis.inference import information, missing_information

    roles = {part.role for part in learned(model).values()}
    if roles & {Role.FACTOR, Role.MODULE} or model.surface is not None:
        raise ValueError(
            "Factors, surfaces and modules of your own have no usable curvature. Use "
            "method='bootstrap'."
        )
    loss.check(model)
    objective = Objective(model, events, loss, Penalty())
    is_free = np.concatenate([causes[name].ravel() == "" for name in objective.parts])
    if hidden is None:
        covariance = information.inverse_hessian(objective, is_free)
        derivs = objective(objective.read())[1] * objective.scale * loss.size(events)
    else:
        covariance, derivs = missing_information.louis(model, hidden, is_free, seed)
    step = covariance.times(derivs)  # Newton's
    bias = covariance.times(spectrum.knots_bias(model, objective)) * isinstance(loss, NLL)
    if method == "sandwich":
        covariance = information.sandwich(objective, covariance, loss)
    spreads = covariance.variances(sparse.eye_array(len(is_free), format="csr")) ** 0.5
    spreads *= (widening := inflation(model, events) ** 0.5)
    if np.mean(np.square(step / spreads.clip(min=1e-300))[covariance.is_known].tolist() or 0) > 9:
        warnings.warn(
            f"The model lies many standard errors from the minimum of the {type(loss).__name__}. "
            "Fit it first, or pass the loss or the trainer that fitted it.",
            UncertaintyWarning,
            stacklevel=3,
        )
    errors = {name: torch.zeros(own.shape, dtype=torch.float64) for name, own in causes.items()}
    for name in searched(model):
        causes[name][...] = JUMPS
    for name, part in objective.parts.items():
        piece, (size,) = objective.pieces[part], torch.autograd.grad(part().sum(), part.raw)
        errors[name] = size.cpu().abs() * torch.tensor(np.hypot(spreads, bias)[piece]).view_as(size)
        causes[name][(is_free & ~covariance.is_known)[piece].reshape(size.shape)] = FLAT
    if RADIUS not in causes:
        return errors, 0.0
    rows = spectrum.leading_gradients(model, objective)
    radius, gap = covariance.variances(sparse.csr_array([rows[0], rows[0] - rows[-1]])) ** 0.5
    errors[RADIUS] += np.hypot(widening * radius, rows[0] @ bias)
    causes[RADIUS][not errors[RADIUS] > 0] = FLAT if model.spectral_radius() else BOUND
    return errors, gap


def _bootstrap(
    model: Hawkes,
    events: Events,
    trainer: Trainer | None,
    samples: int,
    seed: int,
    tick: float | None,
) -> tuple[dict[str, Tensor], float]:
    """As `_from_curvature`, from new events on the same windows, after the same history."""
    rng = np.random.default_rng(whole_number("seed", seed, least=0))
    seeds = rng.integers(2**62, size=samples).tolist()

    def refit(number: int) -> tuple[dict[str, Tensor], float, bool]:
        path = _simulated_like(model, events, seeds[number])
        if tick:
            starts = path.per_event(path.starts)
            rounded = starts + ((path.times - starts) / tick).floor() * tick
            path = path.replace(times=rounded.where(path.scored, path.times)).with_resolution(tick)
        result = quietly(model, path, trainer)
        found = current_values(result.model)
        gap = np.ptp(spectrum.leading(result.model)) if RADIUS in found else 0.0
        return found, gap, result.converged

    draws, gaps, converged = zip(*on_all_cores(refit, samples, "Bootstrap"), strict=True)
    if failures := samples - sum(converged):
        warnings.warn(
            f"{failures} of the {samples} refits did not converge.", UncertaintyWarning, 3
        )
    errors = {name: torch.stack([draw[name] for draw in draws]).std(0) for name in draws[0]}
    return errors, float(np.std(gaps))


def _simulated_like(model: Hawkes, events: Any, seed: int) -> Any:
    if events.is_binned:
        return bins.redrawn(model, events, np.random.default_rng(seed))
    past = events.keep(~events.in_window).replace(ends=events.starts)
    path = model.simulate(events.end, seed, history=past)
    return path.keep(path.times <= path.per_event(events.ends)).replace(ends=events.ends)

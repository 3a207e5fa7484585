"""Weak priors that follow the unit of time, and the user's own in their place."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Distribution

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Described, Role, learned
from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.arrays import Array, device_of, library, placed, solve
from torchhawkes.optim.flat import Flat, joined

Priors = Mapping[str, Distribution]

# The standard deviations of the logarithm of a rate, a time scale and a pure number.
RATE_SPREAD, TIME_SPREAD, NUMBER_SPREAD = 2.0, 2.5, 1.5
MEAN_WEIGHT, SPREAD = 4.0, 3.0  # of a weight and of anything else, in the parameter's own steps


class _ClusterSizes(NamedTuple):
    """A factor of 1 / |det(I - B)|. With one type, it is even in the log of a cluster's mean size.

    The likelihood of a short record leans towards too little branching, most of all near the
    critical point, and this makes up for it. It levels off nearer to that point than these
    events can resolve.
    """

    piece: slice
    scales: Array
    identity: Array
    events: int

    def add(self, points: Array, gradients: Array) -> Array:
        """Its term's values. It adds the term's gradients to ``gradients``."""
        weights = self.scales * points[:, self.piece].reshape(-1, *self.scales.shape)
        rest = self.identity - weights.sum(-1)
        square = rest @ rest.mT + self.identity / (4 * self.events)
        slopes = solve(square, rest)[..., None] * self.scales
        gradients[:, self.piece] -= slopes.reshape(len(points), -1)
        return library(points).linalg.slogdet(square)[1] / 2


class Prior:
    """Minus the log density of the entries of ``flat``, those of a ``model`` set up for ``events``.

    Args:
        device: Where it takes its batches of points. With None it takes arrays.

    Attributes:
        lower, upper: The bounds of ``flat``, within the supports of the ``given`` priors.
    """

    def __init__(
        self,
        flat: Flat,
        model: Hawkes,
        events: Events,
        given: Priors,
        device: torch.device | None = None,
    ) -> None:
        point, self.lower, self.upper = flat.read(), flat.lower.copy(), flat.upper.copy()
        self.is_exp = flat.each(lambda part: part.is_log and vars(part).get("least", -1) >= 0) > 0
        flat.write(0 * point)
        self.slopes = flat.gradient(torch.stack([part().sum() for part in flat.pieces]).sum())
        self.offsets = joined(part() for part in flat.pieces) - self.is_exp * self.slopes
        flat.write(point)
        self.is_rate = flat.has_role(Role.RATE)
        gap = events.duration / events.num_scored
        self.factors = list(learned(model.baseline).values())
        rows = [self._default(part, own, point[own], gap) for part, own in flat.pieces.items()]
        self.centres, self.precisions, self.linear_terms = np.hstack(rows)
        self.given = [self._own(flat, name, law) for name, law in given.items()]
        weights, replaced = model.adjacency, [flat.parts[name] for name in given]
        is_plain = weights.is_direct and not (model.link or model.mark_names or model.gains())
        self.clusters = None
        if is_plain and weights.quantity in flat.pieces and weights.quantity not in replaced:
            scales = weights.quantity.scale * (1 if weights.mask is None else weights.mask)
            self.clusters = _ClusterSizes(
                flat.pieces[weights.quantity],
                placed(scales, device),
                placed(np.eye(len(scales)), device),
                events.num_scored,
            )
        defaults = (self.is_rate, self.centres, self.precisions, self.linear_terms)
        self.defaults = [placed(own, device) for own in defaults]

    def __call__(self, points: Array) -> tuple[Array, Array]:
        xp, (is_rate, centres, precisions, linear_terms) = library(points), self.defaults
        rates = xp.where(is_rate, points, 1.0)
        logs = xp.log(rates)
        apart = xp.where(is_rate, logs, points) - centres
        values = apart**2 @ precisions / 2 + points @ linear_terms + logs.sum(1)
        gradients = (precisions * apart + is_rate) / rates + linear_terms
        if self.clusters is not None:
            values += self.clusters.add(points, gradients)
        if self.given:  # laws of the user's own keep their tensors on the CPU
            found = zip(*map(self._of_given, as_numpy(points)), strict=True)
            own, slopes = (placed(np.array(each), device_of(points)) for each in found)
            values, gradients = values + own, gradients + slopes
        return values, gradients

    def _of_given(self, point: Vector) -> tuple[float, Vector]:
        value, gradient = 0.0, np.zeros_like(point)
        for piece, shape, law in self.given:
            raw, is_exp = torch.tensor(point[piece], requires_grad=True), self.is_exp[piece][0]
            natural = torch.tensor(self.slopes[piece]) * (raw.exp() if is_exp else raw)
            natural = (natural + torch.tensor(self.offsets[piece])).view(shape)
            if law.support is not None and not law.support.check(natural).all():
                return math.inf, gradient
            total = law.log_prob(natural).sum() + raw.sum() * float(is_exp)
            value -= total.item()
            gradient[piece] -= as_numpy(torch.autograd.grad(total, raw)[0])
        return value, gradient

    def _default(self, part: Described, piece: slice, point: Vector, gap: float) -> Vector:
        """``[3, size]``: a normal's centre and precision, and an exponential's rate."""
        centre, spread, linear_term = 0 * point, SPREAD * np.abs(point).clip(min=1), 0.0
        is_exp, is_shape = self.is_exp[piece][0], part.role in (Role.SHAPE, Role.DECAY)
        if part.role is Role.RATE:  # its step is the type's overall rate
            centre[:], spread[:] = math.log(0.5), RATE_SPREAD
        elif part.role is Role.WEIGHT:
            is_signed = self.lower[piece][0] < 0
            spread[:], linear_term = (MEAN_WEIGHT, 0) if is_signed else (math.inf, 1 / MEAN_WEIGHT)
        elif is_exp and is_shape:
            centre = part.time * math.log(gap) - np.log(self.slopes[piece])
            spread[:] = TIME_SPREAD * abs(part.time) or NUMBER_SPREAD
        elif is_exp and part in self.factors and not part.time:  # as a root's, which can run off
            centre, spread[:] = -np.log(self.slopes[piece]), TIME_SPREAD
        elif part.is_log:  # the logarithm of a time, or a scale in some other unit than time
            centre = math.log(gap) - self.offsets[piece] if is_shape else point
            spread[:] = TIME_SPREAD
        return np.stack([centre, spread**-2.0, np.full_like(point, linear_term)])

    def _own(
        self, flat: Flat, name: str, law: Distribution
    ) -> tuple[slice, torch.Size, Distribution]:
        """Let ``law`` replace the default of one parameter."""
        if name not in flat.parts:
            raise ValueError(f"priors names {name!r}. The model learns only {list(flat.parts)}.")
        if not isinstance(law, Distribution):
            raise ValueError(
                f"The prior of {name} is a {type(law).__name__}. Pass one of torch.distributions, "
                "such as Gamma(2.0, 1.0)."
            )
        piece, shape = flat.pieces[flat.parts[name]], flat.parts[name].raw.shape
        given = law.batch_shape + law.event_shape
        if len(given) > len(shape) or any(
            own not in (1, size) for own, size in zip(given[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"The prior of {name} has shape {list(given)}. Give {list(shape)}.")
        self.precisions[piece], self.linear_terms[piece], self.is_rate[piece] = 0, 0, False
        support = getattr(law.support, "base_constraint", law.support)
        ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
        low, high = (self._raw(np.broadcast_to(as_numpy(x), shape).ravel(), piece) for x in ends)
        self.lower[piece] = np.maximum(self.lower[piece], low)
        self.upper[piece] = np.minimum(self.upper[piece], high)
        if (self.lower >= self.upper).any():
            raise ValueError(f"The prior of {name} allows no value in its range. Move it.")
        return piece, shape, law

    def _raw(self, natural: Vector, piece: slice) -> Vector:
        linear = (natural - self.offsets[piece]) / self.slopes[piece]
        with np.errstate(divide="ignore"):
            return np.log(linear.clip(min=0)) if self.is_exp[piece][0] else linear

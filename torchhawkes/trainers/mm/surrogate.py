"""The likelihood's minoriser, from gradients alone.

For a parameter θ in which the intensity is linear, θ times the gradient of Σ log λ is the sum of
the responsibilities that fall to it, and the gradient of ∫ λ is its exposure. So one fused pass
gives the whole E-step, and no responsibility is ever stored.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.checks import OutOfRange
from torchhawkes.data import Data, Events
from torchhawkes.kernels import Exponential, Sum
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, intensities, store_sums
from torchhawkes.models.adjacency import Community, LowRank
from torchhawkes.optim import Vector
from torchhawkes.parameters import Positive, Quantity, learned
from torchhawkes.trainers.objective import flat

MAX_DECAY_RATIO = 10.0  # in one step


class Point(NamedTuple):
    """The loss near ``values`` is at most a constant plus Σ costs θ − pulls values log θ."""

    values: Vector
    loss: float
    pulls: Vector
    costs: Vector

    def ratios(self) -> Vector:
        return np.divide(self.pulls, self.costs, out=np.ones_like(self.costs), where=self.costs > 0)


class Surrogate:
    """The penalised NLL per event, in one flat vector of parameters that are never negative.

    Attributes:
        floors: The least value of each entry.
        degrees: How many parameters multiply each other in the terms that hold each entry.
        is_weight: Which entries belong to the adjacency.
        refusal: Why the latest point with an infinite loss has one.
    """

    refusal = "The loss is not finite at the starting values. Leave them to the data."

    def __init__(self, model: Hawkes, events: Data, penalty: Penalty) -> None:
        self.model, self.events, self.penalty = model, events, penalty
        self.parts = {n: part for n, part in learned(model).items() if isinstance(part, Quantity)}
        self.raws = [part.raw for part in self.parts.values()]
        sizes = [raw.numel() for raw in self.raws]
        ends = np.cumsum(sizes)
        self.pieces = {
            n: slice(end - size, end) for n, size, end in zip(self.parts, sizes, ends, strict=True)
        }
        self.is_decay = np.repeat([isinstance(p, Positive) for p in self.parts.values()], sizes)
        self.is_weight = np.repeat([n.startswith("adjacency") for n in self.parts], sizes)
        floors = flat([part.lower_bound() for part in self.parts.values()])
        self.floors = np.where(self.is_decay, 1e-12, floors)
        degree = {LowRank: 2, Community: 3}.get(type(model.adjacency), 1)
        degree += "adjacency.profiles" in self.parts
        self.degrees = np.where(
            self.is_weight, degree * (2 if penalty.l2 or penalty.group else 1), 1
        )

    def read(self) -> Vector:
        parts = self.parts.values()
        return flat([p.raw.exp() if isinstance(p, Positive) else p.raw.abs() for p in parts])

    @torch.no_grad()
    def write(self, values: Vector) -> None:
        for name, part in self.parts.items():
            own = torch.from_numpy(values[self.pieces[name]]).view_as(part.raw)
            part.raw.copy_(own.log() if isinstance(part, Positive) else own)

    def __call__(self, values: Vector) -> Point:
        """The point at ``values``, which the model keeps. Where none exists, its loss is inf."""
        self.write(values)
        try:
            terms = store_sums.totals(self.model, self.events, self.terms)
        except OutOfRange as error:
            self.refusal = str(error)
            return Point(values, math.inf, values, values)
        logs, integral = (term / self.events.num_scored for term in terms)
        if smooth := Penalty(**{**vars(self.penalty), "nuclear": 0.0}):
            integral = integral + smooth.of(self.model.adjacency)
        loss = (integral - logs).item()
        if not math.isfinite(loss):
            return Point(values, math.inf, values, values)
        pulls, costs = (
            flat(
                list(
                    torch.autograd.grad(term, self.raws, materialize_grads=True, retain_graph=True)
                )
            )
            for term in (logs, integral)
        )
        self._place_decays(values[: len(pulls)], pulls, costs)
        pulls, costs = pulls.clip(min=0), costs.clip(min=0)  # against rounding
        return Point(values, loss if np.isfinite(pulls + costs).all() else math.inf, pulls, costs)

    def terms(self, events: Events) -> tuple[Tensor, Tensor]:
        """Σ log λ and Σ ∫ λ."""
        response = intensities.response(self.model, events)
        return intensities.log_sum(self.model, response), intensities.integral(self.model, response)

    def memory(self) -> list[Vector]:
        """What its steps carry from one to the next, for a checkpoint."""
        return []

    def step(self, point: Point) -> Vector:
        """The minoriser's maximum. The inequality of means parts the factors of each product."""
        return (point.values * point.ratios() ** (1 / self.degrees)).clip(self.floors)

    def _place_decays(self, values: Vector, pulls: Vector, costs: Vector) -> None:
        """A decay β adds n log β − β (L + E): n children, their lags L, and the edges' slope E."""
        kernel = self.model.kernel
        runs = kernel.runs() if isinstance(kernel, Sum) else [(kernel, slice(None))]
        names = {id(part): name for name, part in self.parts.items()}
        for member, run in runs:
            if isinstance(member, Exponential) and (name := names.get(id(member.parts()[0]))):
                piece, children = self.pieces[name], self._children(values * pulls)[..., run]
                if not member.per_pair:
                    children = children.reshape(-1, member.components).sum(0)
                slopes, children = pulls[piece] - costs[piece], children.ravel()
                # Any n gives the same gradient, and a larger one a shorter step.
                children = np.maximum(children, slopes / (1 - 1 / MAX_DECAY_RATIO))
                children = np.maximum(children, -slopes / (MAX_DECAY_RATIO - 1))
                pulls[piece] = children / values[piece]
                costs[piece] = (children - slopes) / values[piece]

    def _children(self, counts: Vector) -> Vector:
        """``[..., K]``, the responsibilities, which add up to those of each component."""
        count = self.model.kernel.components
        own = {n.removeprefix("adjacency."): counts[piece] for n, piece in self.pieces.items()}
        if self.model.kernel.per_pair and "values" in own:
            return own["values"].reshape(self.model.num_types, -1, count)
        shared = next(
            n for n in ("values", "weights", "profiles", "sources", "celebrity") if n in own
        )
        return np.concatenate([own[n] for n in (shared, "diagonal") if n in own]).reshape(-1, count)

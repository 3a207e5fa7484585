"""The smaller models that a model contains, and its own values at which it equals each."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from torchhawkes.core.parameters import Quantity, fitted, learned
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Dense
from torchhawkes.models.baselines import Constant

MOST_COMPONENTS = 4  # with more, the fits of smaller kernels cost too much


class Nested(NamedTuple):
    """A model with no fitted values, and what gives the larger one its fit."""

    model: Hawkes
    lift: Callable[[], None]


def nested(model: Hawkes) -> Iterator[Nested]:
    """Those with one part less, for a model whose dense weights are left to the data."""
    adjacency, baseline, mask = model.adjacency, model.baseline, model.adjacency.mask
    if not (adjacency.is_direct and learned(adjacency)) or adjacency.quantity.is_set:
        return
    if model.space is not None or model.surface is not None:
        return
    if model.link == "relu":  # which is the linear model wherever that is positive
        yield _linear(model)
    has_levels = baseline.is_direct or baseline.basis() is not None
    is_open = has_levels and learned(baseline) and not baseline.quantity.is_set
    if is_open and not (isinstance(baseline, Constant) or baseline.has_roots):
        yield _steady(model)
    for kernel, places in (
        model.kernel.contained() if model.kernel.components <= MOST_COMPONENTS else ()
    ):
        smaller = copy.deepcopy(model)
        smaller.kernel = kernel
        smaller.adjacency = Dense(mask=None if mask is None else mask[..., places])
        yield Nested(smaller, lambda own=smaller, at=places: _lift_kernel(model, own, at))  # type: ignore[misc]


def _linear(model: Hawkes) -> Nested:
    smaller = copy.deepcopy(model)
    smaller.link, smaller.adjacency = None, Dense(mask=model.adjacency.mask)
    return Nested(smaller, lambda: _lift(model, smaller))


def _steady(model: Hawkes) -> Nested:
    smaller = copy.deepcopy(model)
    smaller.baseline = Constant()
    return Nested(smaller, lambda: _lift(model, smaller))


@torch.no_grad()
def _lift(model: Hawkes, smaller: Hawkes, skipped: tuple[str, ...] = ()) -> None:
    """Copy each parameter that the two models have under one name."""
    theirs = fitted(smaller)
    for name, part in fitted(model).items():
        if name in theirs and not name.startswith(skipped):
            part.assign(theirs[name](), part.scale if isinstance(part, Quantity) else None)


@torch.no_grad()
def _lift_kernel(model: Hawkes, smaller: Hawkes, places: list[int]) -> None:
    _lift(model, smaller, ("kernel.", "adjacency."))
    model.kernel.take_shapes(smaller.kernel, places)
    weights, own = torch.zeros_like(model.adjacency.values), model.adjacency.quantity
    weights[..., places] = smaller.adjacency.values
    own.assign(weights, own.scale)

"""Sums over a store, with their gradients, in the memory of one piece."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchhawkes.data import Data, Events, Store
from torchhawkes.models.composition import Composition
from torchhawkes.ops.transforms import with_known_gradients
from torchhawkes.runtime.progress import progress


def total(model: Composition, data: Data, term: Callable[[Any, Events], Tensor]) -> Tensor:
    """``term(model, events)``, or its sum over the pieces of a store."""
    if not isinstance(data, Store):
        return term(model, data)
    return totals(model, data, lambda events: [term(model, events)])[0]


def totals(
    model: Composition, data: Data, terms: Callable[[Events], Sequence[Tensor]]
) -> Sequence[Tensor]:
    """As `total`, for several terms. Over many pieces they have first derivatives only."""

    if isinstance(data, Events):
        return terms(data)
    data, reach = model.observed(data), model.reach()
    if data.num_pieces == 1:
        return terms(data.piece(0, reach))
    learned = [p for p in model.parameters() if p.requires_grad and torch.is_grad_enabled()]
    sums: list[list[Tensor]] = []
    for number in progress(
        range(data.num_pieces), name="Pieces", delay=10, leave=False, shown=None
    ):
        found = [_with_derivatives(term, learned) for term in terms(data.piece(number, reach))]
        sums = found if not sums else list(map(_added, sums, found))
    return [
        with_known_gradients(value.to(model.baseline.rate), derivs, learned)
        for value, *derivs in sums
    ]


def _with_derivatives(term: Tensor, learned: list[Any]) -> list[Tensor]:
    if learned and term.requires_grad:
        derivs = torch.autograd.grad(term, learned, retain_graph=True, materialize_grads=True)
    else:
        derivs = tuple(map(torch.zeros_like, learned))
    return [own.detach().double() for own in (term, *derivs)]


def _added(first: list[Tensor], second: list[Tensor]) -> list[Tensor]:
    return [a + b for a, b in zip(first, second, strict=True)]

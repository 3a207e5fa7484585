"""A kernel family for each pair of types."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchhawkes.kernels.base import Kernel
from torchhawkes.kernels.sums import Sum, summands


class ByPair(Sum):
    """A kernel of any family for each pair of types: a quick one within and a late one across.

    It is the `Sum` of those kernels, in which a pair has weights for its own kernel alone. Pairs
    that are given the same object share its shape. Each distinct kernel costs a pass over the
    events, so for one family with a shape for each pair, use that family's ``per_pair=True``.

    Args:
        table: ``[target][source]``, a kernel for each pair, or None where there is no edge.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> own, late = th.kernels.Exponential(2.0), th.kernels.Gaussian(mean=3.0, std=0.5)
        >>> model = th.Hawkes(2, th.kernels.ByPair([[own, None], [late, own]]), adjacency=0.3)
        >>> model.adjacency.values[1].tolist()
        [[0.0, 0.3], [0.3, 0.0]]
    """

    family = "by_pair"
    places: list[list[list[int]]]  # for each pair, the numbers of its kernels

    def __init__(self, table: Sequence[Sequence[Kernel | None]]) -> None:
        rows = list(table) if isinstance(table, Sequence) else [None]
        if not all(isinstance(row, Sequence) and len(row) == len(rows) for row in rows) or not all(
            isinstance(own, Kernel | None) for row in table for own in row
        ):
            raise ValueError("table must be D rows of D kernels, by target and source, or None.")
        cells = [[summands(own) if own is not None else [] for own in row] for row in table]
        members = list(dict.fromkeys(own for row in cells for cell in row for own in cell))
        super().__init__(*members)
        self.fix(places=[[[members.index(own) for own in cell] for cell in row] for row in cells])

    def arguments(self) -> dict[str, Any]:
        return {"kernels": list(self), "places": self.places}

    @classmethod
    def rebuild(cls, arguments: dict[str, Any]) -> Any:
        kernels, places = arguments["kernels"], arguments["places"]
        return cls([[Sum(*(kernels[n] for n in x)) if x else None for x in row] for row in places])

    def bind(self, num_types: int, components: int | None) -> None:
        if len(self.places) != num_types:
            raise ValueError(
                f"table has {len(self.places)} rows. Give one for each of the {num_types} types."
            )
        super().bind(num_types, components)

    def allowed(self) -> Tensor | None:
        owners = [n for n, member in enumerate(self) for _ in range(member.components)]
        return torch.tensor([[[n in cell for n in owners] for cell in row] for row in self.places])

    def contained(self) -> list[tuple[Kernel, list[int]]]:
        return []

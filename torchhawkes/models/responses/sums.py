"""A response that is a sum of others."""

from typing import Any

from torch import Tensor

from torchhawkes.models.responses.window import Response, Separation, total
from torchhawkes.ops import Queries, Sources, Terms


class SumResponse(Response):
    """Whatever is linear in the response takes the fastest way of each of its ``parts``.

    They are the kernels of a sum, or the layers of a surface.
    """

    is_windowed = False

    def __init__(self, parts: list[Response], *whole: Any) -> None:
        super().__init__(*whole)
        self.parts = parts

    def density(self) -> list[Terms]:
        return [terms for part in self.parts for terms in part.density()]

    def survival(self, targets: Tensor | None) -> list[Terms]:
        return [terms for part in self.parts for terms in part.survival(targets)]

    def at(self, queries: Queries) -> Tensor:
        return total(part.at(queries) for part in self.parts)

    def at_events(self) -> Tensor:
        return total(part.at_events() for part in self.parts)

    def spread(self, queries: Queries, sources: Sources, separation: Separation) -> Tensor:
        return total(part.spread(queries, sources, separation) for part in self.parts)

    def at_pairs(self, later: Tensor, earlier: Tensor) -> Tensor:
        return total(part.at_pairs(later, earlier) for part in self.parts)

    def accumulated(self, queries: Queries) -> Tensor:
        return total(part.accumulated(queries) for part in self.parts)

    def integral(self, targets: Tensor | None = None) -> Tensor:
        return total(part.integral(targets) for part in self.parts)

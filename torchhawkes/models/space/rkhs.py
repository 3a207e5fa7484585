"""A spatial response of any round shape."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, where

from torchhawkes.core.checks import Check, one_of, optional, positive_number
from torchhawkes.core.typing import ArrayLike, ArrayOrModule, Region
from torchhawkes.data import Events
from torchhawkes.kernels.rkhs import hat_masses
from torchhawkes.models.space.base import Space
from torchhawkes.models.surfaces import Surface
from torchhawkes.ops import Sources, formula


class RKHS(Surface, Space):
    """The response is a smooth function of the lag and the distance, learned by `trainers.RKHS`.

    It is a mixture of rings, each a hat in the squared distance.

    Args:
        x, y, region, geographic, background: See `Space`.
        reach: The distance at which it ends. None means a quarter of the region's shorter side.
        points: The number of rings. They are closest near the middle.
        separable: The shape in space does not change with the lag.
        table: ``[points]`` or ``[D, D, K, points]``, each ring's share of the children.

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> space = th.space.RKHS(reach=2.0, region=(0, 10, 0, 10))
        >>> sorted(th.Hawkes(1, th.kernels.RKHS(window=3.0), space=space).simulate(20).marks)
        ['x', 'y']
    """

    family = "rkhs"
    checks: ClassVar[dict[str, Check]] = {
        "reach": optional(positive_number),
        "outside": one_of("error"),
    }
    variable = ("table",)

    def __init__(
        self,
        x: str = "x",
        y: str = "y",
        reach: float | None = None,
        points: int = 10,
        separable: bool = False,
        region: Region | None = None,
        geographic: bool = False,
        background: ArrayOrModule | None = None,
        table: ArrayLike | None = None,
    ) -> None:
        super().__init__(x, y, 1.0, 0.0, region, geographic, background, learn=False)
        self.reach = reach
        self._hold_table(points, separable, table)
        totals = self.table.sum(-1, keepdim=True)
        self.table = (self.table / totals).where(totals > 0, 1 / self.points)

    def nodes(self) -> Tensor:
        """``[points + 1]``, the squared distances of the rings, and of the end."""
        if self.reach is None:
            raise ValueError("reach is set by a fit. Give one, or call model.initialize(events).")
        return self.reach**2 * torch.linspace(0, 1, self.points + 1, dtype=torch.float64) ** 3

    def areas(self) -> Tensor:
        """``[points]``, the integral over the plane of each ring's hat."""
        return math.pi * hat_masses(self.nodes())[:-1]

    def layers(self, events: Events) -> Tensor:
        def build() -> Tensor:
            places = self.coordinates(events).split(512)
            shares = [self.inside(own, own.new_ones(len(own))).T for own in places]
            return torch.cat(shares).clamp(0, 1)

        key = (self.map_key, self.reach, self.points)
        return events.remember("rings", key, build)

    def births(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.ones((len(marks), self.points))

    def layered_sources(self, strengths: Tensor, widths: Tensor) -> list[Sources]:
        left, middle, right = self._triangles()
        parameters = torch.stack(
            [
                1 / self.areas(),
                middle,
                1 / (middle - left).where(middle > 0, 1.0),
                1 / (right - middle),
            ],
            1,
        )
        return [Sources(ring, own.to(widths).expand(len(widths), -1)) for own in parameters]

    def _polar(self, rng: np.random.Generator, excess: Tensor, layers: Any) -> tuple[Any, Any]:
        squares = rng.triangular(*(corner.numpy()[layers] for corner in self._triangles()))
        return 2 * np.pi * rng.random(len(excess)), np.sqrt(squares)

    def within(self, squares: Tensor) -> Tensor:
        """``[points, *squares.shape]``."""
        left, middle, right = (
            x.to(squares).view(-1, *[1] * squares.ndim) for x in self._triangles()
        )
        rising = (squares - left).clamp(min=0).square() / (middle - left)
        falling = (right - squares).clamp(min=0).square() / (right - middle)
        return torch.where(squares < middle, rising / (right - left), 1 - falling / (right - left))

    def start(self, events: Events, excess: Tensor) -> None:
        super().start(events, excess)
        self.reach = self.reach or self.outline().size.min().item() / 4

    def _triangles(self) -> tuple[Tensor, Tensor, Tensor]:
        nodes = self.nodes()
        return torch.cat([nodes[:1], nodes[:-2]]), nodes[:-1], nodes[1:]


@formula
def ring(square: Any, low: Any, high: Any, p: Any) -> Any:
    hat = 1 - where(square < p[1], (p[1] - square) * p[2], (square - p[1]) * p[3])
    return where(hat > 0, p[0] * hat, 0.0)

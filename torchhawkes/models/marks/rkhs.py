"""A response that changes freely with the mark."""

from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes.core.checks import Check, finite_number, optional
from torchhawkes.core.typing import ArrayLike
from torchhawkes.data import Events
from torchhawkes.models.marks.exponential import Exponential
from torchhawkes.models.surfaces import Surface


class RKHS(Surface, Exponential):
    """The response is a smooth function of the lag and the mark, learned by `trainers.RKHS`.

    Args:
        name: The key in ``events.marks``.
        low, high: The range of the grid of marks. None takes it from the first events. Marks beyond
            it count as its ends.
        points: The size of that grid.
        separable: The mark scales each pair's response, and leaves its shape alone.
        table: ``[points]`` or ``[D, D, K, points]``, what the weights are multiplied by at each
            point. Its mean over `law` should be one.
        law: See `Impact`.

    References:
        Yang, Etesami, He and Kiyavash (2018), *Nonparametric Hawkes processes: online estimation
        and generalization bounds*.

    Example:
        >>> impact = th.marks.RKHS("mag", low=3.0, high=7.0, points=5)
        >>> th.Hawkes(1, th.kernels.RKHS(window=5.0), impact=impact).impact.nodes().tolist()
        [3.0, 4.0, 5.0, 6.0, 7.0]
    """

    family = "rkhs"
    checks: ClassVar[dict[str, Check]] = dict.fromkeys(("low", "high"), optional(finite_number))
    variable = ("table", "law")
    table: Any  # checked and converted when it is set

    def __init__(
        self,
        name: str,
        low: float | None = None,
        high: float | None = None,
        points: int = 9,
        separable: bool = False,
        table: ArrayLike | None = None,
        law: ArrayLike | None = None,
    ) -> None:
        super().__init__(name, reference=0.0, slope=0.0, learn=False, law=law)
        self.low, self.high = low, high
        self.fix("reference", "rate")
        self._hold_table(points, separable, table)
        if None not in (low, high):
            self.nodes()  # which checks their order

    def nodes(self) -> Tensor:
        """``[points]``, the grid of marks."""
        if self.low is None or self.high is None:
            raise ValueError("low and high are set by a fit. Give them, or fit the model first.")
        if self.low >= self.high:
            raise ValueError(f"low={self.low} must be below high={self.high}.")
        return torch.linspace(self.low, self.high, self.points, dtype=torch.float64)

    def hats(self, marks: Tensor) -> Tensor:
        """``[len(marks), points]``, each point's share in each mark."""
        nodes = self.nodes().to(marks.device)
        apart = (marks.clamp(nodes[0], nodes[-1])[:, None] - nodes).abs()
        return (1 - apart / (nodes[1] - nodes[0])).clamp(min=0)

    def scaled(self, weights: Tensor, mark: Tensor) -> Tensor:
        return weights * (self.table @ self.hats(mark)[0].to(weights))

    def layers(self, events: Events) -> Tensor:
        key = (self.name, self.low, self.high, self.points)
        return events.remember("mark layers", key, lambda: self.hats(self.column(events)))

    def births(self, marks: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.hats(torch.from_numpy(marks[:, 0])).numpy()

    def distribution(self) -> Tensor:
        nodes = self.nodes()
        return torch.stack([nodes, 0 * nodes + 1 / self.points]) if self.law is None else self.law

    def settle(self, low: float, high: float) -> None:
        self.low = low if self.low is None else self.low
        if self.high is None:
            self.high = high if high > self.low else self.low + 1

    def start(self, events: Events) -> None:
        marks = self.column(events)
        self.settle(marks.min().item(), marks.max().item())

    def extra_repr(self) -> str:
        return f"name={self.name!r}, low={self.low}, high={self.high}"

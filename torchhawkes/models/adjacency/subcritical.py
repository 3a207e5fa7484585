"""Weights whose branching ratio stays below one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import as_numpy, finite_number, optional
from torchhawkes.core.parameters import NonNegative, Role
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.models.adjacency.base import Adjacency, require_dense_memory

LEAST_SHARE = 1e-9  # with every share positive, the largest eigenvalue is smooth


class _Ratio(NonNegative):
    most = 1.0

    def upper_bound(self) -> Tensor:
        return self.most / self.scale


class Subcritical(Adjacency):
    """Dense weights whose branching ratio, the spectral radius, is at most ``limit``.

    The ratio includes the mean effect of any marks. Use it where every cascade is known to end, and
    the events alone cannot show that. A ratio that ends on the limit was set by it, not by them.

    Args:
        limit: Above zero, and below one.
        ratio: The branching ratio. None leaves it to the data.
        shares: ``[D, D, K]``, to which the weights are proportional. None leaves them to the data.

    Example:
        >>> impact = th.marks.Exponential("mag", slope=1.0)
        >>> bounded = th.adjacency.Subcritical(ratio=0.9)
        >>> round(th.Hawkes(1, None, 1.0, bounded, impact).spectral_radius(), 9)
        0.9
    """

    family = "subcritical"
    limit: float
    ratio = Natural()
    shares = Natural()

    def __init__(
        self, limit: float = 0.99, ratio: float | None = None, shares: ArrayLike | None = None
    ) -> None:
        super().__init__()
        ratio = optional(finite_number)("ratio", ratio)
        if not 0 < finite_number("limit", limit) < 1 or (ratio or 0) > limit * (1 + 1e-6):
            raise ValueError(f"limit={limit} must lie between 0 and 1, and above ratio={ratio}.")
        self.fix(limit=float(limit))
        self._ratio = _Ratio("ratio", ratio, default=limit / 2)
        self._ratio.most = self.limit
        self._shares = NonNegative("shares", shares, default=1.0, floor=LEAST_SHARE)
        self._shares.describe(Role.FACTOR, axes="source component")
        self.follow(None)

    @property
    def values(self) -> Tensor:
        shares, impact = self.shares, vars(self)["_impact"]
        weights = self.ratio * shares / _radius(shares.sum(-1))
        return weights if impact is None else weights / impact.mean()

    @property
    def components(self) -> int | None:
        return self.shares.shape[2] if self.shares.ndim == 3 else None

    def follow(self, impact: Any) -> None:
        vars(self)["_impact"] = impact  # which is the model's part, and not a submodule of this one

    def bind(self, num_types: int, components: int, signed: bool = False) -> None:
        shares, size = self.shares.detach(), (num_types, num_types, components)
        require_dense_memory(num_types, components)
        if signed or shares.shape not in [(), size] or not _radius(shares.expand(size).sum(-1)) > 0:
            raise ValueError(
                f"Subcritical needs positive shares of shape {list(size)}, and no link. Use "
                "th.adjacency.Dense otherwise."
            )
        if not shares.ndim:
            self._shares.allocate(shares.expand(size))
        if self._shares.learn and self.shares.numel() == 1:
            self._shares.hold()
            self._shares.describe(Role.NEUTRAL)

    def start(self, rates: Tensor, shares: Tensor, strength: float) -> None:
        self._ratio.start(shares.sum().clamp(max=0.9 * self.limit), shares.new_tensor(0.5))
        guess = (rates / rates.sum())[:, None, None] * shares / shares.sum()
        self._shares.start(guess.expand_as(self.shares))

    def extra_repr(self) -> str:
        return f"limit={self.limit}"


def _radius(matrix: Tensor) -> Tensor:
    """The largest eigenvalue. Its eigenvectors are held, which leaves its gradient exact."""
    from scipy.linalg import eig

    if len(matrix) == 1:
        return matrix[0, 0]
    values, *sides = eig(as_numpy(matrix), left=True)
    left, right = (torch.from_numpy(np.abs(x[:, values.real.argmax()])).to(matrix) for x in sides)
    return left @ matrix @ right / (left @ right)

"""What every triggering kernel provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes import ops
from torchhawkes.kernels.forms import Form, Table

Indices = NDArray[np.int64]


class Block(NamedTuple):
    """Part of the closed form of the overlaps between two runs of components.

    The form's entries are ``[later type, earlier type, target, later component, earlier
    component]``, with size one wherever the shape is shared.
    """

    later: slice
    earlier: slice
    form: Form


class Kernel(nn.Module, ABC):
    """K probability densities on ``t > 0``, shared by all pairs of types or given per pair.

    Write a family with named parameters as a `Parametric`, or wrap any module in `Custom`. Kernels
    add: ``a + b`` has the components of both.

    Inside, a function of the lag has entries ``[T, S, K]``: target, source and component, with
    ``T = S = 1`` when the shape is shared.
    """

    family: ClassVar[str]  # its name in saved files
    per_pair: bool = False

    @property
    @abstractmethod
    def components(self) -> int:
        """K."""

    def bind(self, num_types: int, components: int | None) -> None:
        """Take on the shape that a model needs. ``components`` is its adjacency's, if any."""

    def density(self, lags: Any) -> Tensor:
        """Each component's density at ``lags``: ``[*lags.shape, K]`` or ``[..., D, D, K]``."""
        return self._after_zero(self.densities(), lags, before=0.0)

    def cdf(self, lags: Any) -> Tensor:
        """Each component's mass up to ``lags``, shaped like `density`."""
        return 1 - self._after_zero(self.survivals(), lags, before=1.0)

    @abstractmethod
    def densities(self) -> Form | Table:
        """g(lag), for the fused ops."""

    @abstractmethod
    def survivals(self) -> Form | Table:
        """The mass beyond the lag."""

    def overlaps(self) -> list[Block] | None:
        """∫ g_later(u) g_earlier(u + lag) du over [low, high], if that has a closed form."""
        return None

    def emitted(self, lags: Tensor, sources: Tensor) -> Tensor:
        """``[Q, J, T, K]``, the densities at ``lags``, ``[Q, J]``, after events of these types."""
        terms, count = self.densities().unmixed(), self.components
        size = (*lags.shape, len(terms.weights), count)
        rows = torch.arange(size[2], device=lags.device)[:, None]
        columns = torch.arange(count, device=lags.device)
        if self.per_pair:
            columns = columns + count * sources[:, None, None, None]
        flat, rows, columns = (
            x.expand(size).flatten() for x in (lags[..., None, None], rows, columns)
        )
        return ops.sampled_sum(terms, ops.Pairs(flat, flat, flat, rows, columns)).view(size)

    @abstractmethod
    def window(self) -> Tensor:
        """A lag beyond which no component has more than 1e-15 of its mass."""

    def knots(self, reach: float) -> Tensor:
        """Panels from 0 to ``reach`` or the window, on each of which 8 Gauss nodes suffice."""
        end = flat(self.window()).clamp(max=reach)
        return torch.cat([0 * end, self.inner_knots(end.item()).clamp(0 * end, end), end]).unique()

    @abstractmethod
    def inner_knots(self, end: float) -> Tensor:
        """`knots`, `corners` among them, in any order. Those outside ``[0, end]`` are dropped."""

    def corners(self) -> Tensor:
        """The lags at which a density jumps or has a kink."""
        return flat(self.window())[:0]

    def landmarks(self) -> Tensor:
        """`corners`, and the middle of any narrow peak. Overlaps change at their differences."""
        return self.corners()

    def check_squares(self) -> None:
        """Raise unless ∫ g² is finite, as the least-squares error needs."""

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        """One lag from each of these densities."""

    def __add__(self, other: "Kernel") -> "Kernel":
        from torchhawkes.kernels.sums import Sum

        return Sum(self, other)

    def _after_zero(self, form: Form | Table, lags: Any, before: float) -> Tensor:
        lags = torch.as_tensor(lags, dtype=torch.float64, device=form[1].device)
        values = form.at(lags.clamp(min=0)).masked_fill((lags <= 0)[..., None, None, None], before)
        return values if self.per_pair else values[..., 0, 0, :]


def flat(*lags: Tensor) -> Tensor:
    """All of ``lags`` as one flat float64 tensor, with no gradient."""
    return torch.cat([values.detach().double().flatten() for values in lags])

"""What every triggering kernel provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import whole_number
from torchhawkes.data import Events
from torchhawkes.ops import Formula
from torchhawkes.parameters import Quantity

Shape = tuple[Tensor, ...]  # a kernel's parameters in natural units, in the constructor's order


class Form(NamedTuple):
    """A function of the lag as the fused ops take it: ``factor * formula(..., parameters)``."""

    formula: Formula
    factor: Tensor
    parameters: tuple[Tensor, ...]

    def stacked(self) -> Tensor:
        """The parameters along a last dimension, after the factor's shape."""
        return torch.stack([p.expand_as(self.factor) for p in self.parameters], -1)

    def at(self, lags: Tensor) -> Tensor:
        """The function in plain torch, ``[*lags.shape, *factor.shape]``."""
        lags = lags.reshape(*lags.shape, *[1] * self.factor.ndim)
        return self.factor * self.formula(lags, None, None, self.stacked())


class Kernel(nn.Module, ABC):
    """K probability densities on ``t > 0``, shared by all pairs of types or given per pair.

    Every parameter is ``[K]`` when shared, and ``[D, D, K]`` (target, source, component) when not.

    Args:
        quantities: The family's parameters.
        components: K. By default the parameters' last dimension, or else the adjacency's.
        per_pair: Give each pair of types its own parameters, even if they start out equal.
    """

    family: ClassVar[str]  # its name in saved files

    def __init__(self, quantities: list[Quantity], components: int | None, per_pair: bool) -> None:
        super().__init__()
        self.quantities = nn.ModuleDict({quantity.name: quantity for quantity in quantities})
        self.per_pair = per_pair
        self._components_are_open = components is None and all(q().ndim == 0 for q in quantities)
        self._broadcast((whole_number("components", 1 if components is None else components),))
        if components is not None and self.components != components:
            raise ValueError(f"components={components}, but the values have {self.components}.")

    @property
    def shape(self) -> Shape:
        return tuple(quantity() for quantity in self.quantities.values())

    @property
    def components(self) -> int:
        return self.parts()[0].raw.shape[-1]

    @property
    def learn(self) -> bool:
        return self.parts()[0].learn

    def parts(self) -> list[Quantity]:
        return [part for part in self.quantities.values() if isinstance(part, Quantity)]

    def bind(self, num_types: int, components: int | None) -> None:
        """Take on the shape that a model needs. ``components`` is its adjacency's, if any."""
        given = self.parts()[0].raw.shape
        if len(given) == 3 and given[:2] != (num_types, num_types):
            raise ValueError(
                f"The kernel's parameters have shape {list(given)}, but num_types={num_types}. "
                f"Give [K] or [{num_types}, {num_types}, K]."
            )
        count = components if components and self._components_are_open else self.components
        self._broadcast((num_types, num_types, count) if self.per_pair else (count,))
        self._components_are_open = False

    def density(self, lags: Any) -> Tensor:
        """Each component's density at ``lags``: ``[*lags.shape, K]`` or ``[..., D, D, K]``."""
        return self._after_zero(self.density_form(self.shape), lags, before=0.0)

    def cdf(self, lags: Any) -> Tensor:
        """Each component's mass up to ``lags``, shaped like `density`."""
        return 1 - self._after_zero(self.survival_form(self.shape), lags, before=1.0)

    @staticmethod
    @abstractmethod
    def density_form(shape: Shape) -> Form:
        """g(lag)."""

    @staticmethod
    @abstractmethod
    def survival_form(shape: Shape) -> Form:
        """The mass beyond the lag."""

    @staticmethod
    @abstractmethod
    def overlap_form(later: Shape, earlier: Shape) -> Form:
        """∫ g_later(u) g_earlier(u + lag) du over [low, high]. The two shapes broadcast."""

    @abstractmethod
    def window(self) -> Tensor:
        """A lag beyond which no component has more than 1e-15 of its mass."""

    @staticmethod
    @abstractmethod
    def sample(rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        """One lag for each entry of the flat parameter arrays in ``shape``."""

    @abstractmethod
    def candidates(self, events: Events) -> list[tuple[float, ...]]:
        """Shapes of one component that might suit ``events``, to choose a start among."""

    def step_sizes(self, shape: Shape) -> tuple[Tensor | None, ...]:
        """For each parameter, the size of a unit step at ``shape``. None means its own size."""
        return (None,) * len(shape)

    def extra_repr(self) -> str:
        return f"components={self.components}, per_pair={self.per_pair}, learn={self.learn}"

    def _after_zero(self, form: Form, lags: Any, before: float) -> Tensor:
        lags = torch.as_tensor(lags, dtype=form.factor.dtype, device=form.factor.device)
        values = form.at(lags.clamp(min=0))
        return values.masked_fill((lags <= 0).reshape(*lags.shape, *[1] * form.factor.ndim), before)

    def _broadcast(self, least: tuple[int, ...]) -> None:
        values = [part().detach() for part in self.parts()]
        values = [value[..., None] if value.ndim == 2 else value for value in values]
        try:
            size = np.broadcast_shapes(least, *(value.shape for value in values))
        except ValueError:
            size = ()
        if len(size) not in (1, 3) or 0 in size:
            shapes = {part.name: list(part.raw.shape) for part in self.parts()}
            raise ValueError(
                f"The kernel's shapes {shapes} do not fit together, or do not fit "
                f"components={least[-1]}. Give each as a number, [K], [D, D] or [D, D, K]."
            )
        self.per_pair = self.per_pair or len(size) == 3
        for part, value in zip(self.parts(), values, strict=True):
            if part.raw.shape != size:
                part.allocate(value.expand(size))
        for part, step in zip(self.parts(), self.step_sizes(self.shape), strict=True):
            part.assign(part(), step)

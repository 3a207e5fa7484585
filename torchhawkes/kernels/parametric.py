"""Families of kernels with a few named parameters."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.checks import as_numpy, whole_number
from torchhawkes.kernels.base import Block, Indices, Kernel, flat
from torchhawkes.kernels.forms import Form, Table
from torchhawkes.kernels.lags import Hints
from torchhawkes.parameters import Quantity

Shape = tuple[Tensor, ...]  # a kernel's parameters in natural units, in the constructor's order
Learn = bool | Sequence[str]


class Parametric(Kernel):
    """A kernel whose parameters are ``[K]`` when shared, and ``[D, D, K]`` when given per pair.

    Args:
        learn: False holds the shape fixed. A list of names learns only those parameters.
        components: K. By default the parameters' last dimension, or else the adjacency's.
        per_pair: Give each pair of types its own parameters, even if they start out equal.
        **parameters: For each, its kind of `Quantity`, its value or None, and a placeholder.
    """

    def __init__(
        self,
        learn: Learn,
        components: int | None,
        per_pair: bool,
        **parameters: tuple[Callable[..., Quantity], Any, float],
    ) -> None:
        super().__init__()
        names = _learned_names(learn, list(parameters))
        self.learn: Learn = learn if isinstance(learn, bool) else names
        self.quantities = nn.ModuleDict(
            {
                n: kind(n, value, default, n in names)
                for n, (kind, value, default) in parameters.items()
            }
        )
        self.per_pair = per_pair
        self._components_are_open = components is None and all(q().ndim == 0 for q in self.parts())
        self._broadcast((whole_number("components", 1 if components is None else components),))
        if components is not None and self.components != components:
            raise ValueError(f"components={components}, but the values have {self.components}.")

    @property
    def shape(self) -> Shape:
        return tuple(quantity() for quantity in self.quantities.values())

    @property
    def components(self) -> int:
        return self.parts()[0].raw.shape[-1]

    def parts(self) -> list[Quantity]:
        return [part for part in self.quantities.values() if isinstance(part, Quantity)]

    def options(self) -> dict[str, Any]:
        """The constructor's arguments besides the shape, as plain data."""
        return {"learn": self.learn}

    def like(self, *shape: float) -> "Parametric":
        """A kernel with the density that this one has at another shape."""
        values: dict[str, Any] = dict(zip(self.quantities, shape, strict=True))
        return type(self)(**values, **self.options())

    def bind(self, num_types: int, components: int | None) -> None:
        given = self.parts()[0].raw.shape
        if len(given) == 3 and given[:2] != (num_types, num_types):
            raise ValueError(
                f"The kernel's parameters have shape {list(given)}, but num_types={num_types}. "
                f"Give [K] or [{num_types}, {num_types}, K]."
            )
        count = components if components and self._components_are_open else self.components
        self._broadcast((num_types, num_types, count) if self.per_pair else (count,))
        self._components_are_open = False

    def lifted(self) -> Shape:
        """The shape as ``[T, S, K]``."""
        return tuple(p if p.ndim == 3 else p[None, None] for p in self.shape)

    def paired(self) -> tuple[Shape, Shape]:
        """The shape of a later event and that of an earlier one, laid out as in a `Block`."""
        by_source = [p.transpose(0, 1) for p in self.lifted()]
        later = tuple(p[:, None, :, :, None] for p in by_source)
        return later, tuple(p[None, :, :, None, :] for p in by_source)

    def densities(self) -> Form | Table:
        return self.density_form(self.lifted())

    def survivals(self) -> Form | Table:
        return self.survival_form(self.lifted())

    def overlaps(self) -> list[Block] | None:
        forms = self.overlap_forms(*self.paired())
        return None if forms is None else [Block(slice(None), slice(None), form) for form in forms]

    def inner_knots(self, end: float) -> Tensor:
        return flat(self.component_knots(tuple(flat(p)[:, None] for p in self.shape)))

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        index = (targets, sources, components) if self.per_pair else components
        return self.sample(rng, *(as_numpy(value)[index] for value in self.shape))

    @abstractmethod
    def density_form(self, shape: Shape) -> Form:
        """g(lag). It must be finite at a lag of zero."""

    @abstractmethod
    def survival_form(self, shape: Shape) -> Form | Table:
        """The mass beyond the lag."""

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form] | None:
        """Forms that add up to the overlap of two shapes. None leaves it to quadrature."""
        return None

    @abstractmethod
    def component_knots(self, shape: Shape) -> Tensor:
        """The knots of the components in ``shape``, whose parameters are each ``[n, 1]``."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, *shape: NDArray[np.float64]) -> NDArray[np.float64]:
        """One lag for each entry of the flat parameter arrays in ``shape``."""

    @abstractmethod
    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        """Shapes of one component that might suit the events, to choose a start among."""

    def step_sizes(self, shape: Shape) -> tuple[Tensor | None, ...]:
        """For each parameter, the size of a unit step at ``shape``. None means its own size."""
        return (None,) * len(shape)

    def extra_repr(self) -> str:
        return f"components={self.components}, per_pair={self.per_pair}, learn={self.learn}"

    @torch.no_grad()
    def _broadcast(self, least: tuple[int, ...]) -> None:
        values = [part() for part in self.parts()]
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


def _learned_names(learn: Any, names: list[str]) -> list[str]:
    if isinstance(learn, bool):
        return names if learn else []
    chosen = list(learn) if isinstance(learn, Sequence) and not isinstance(learn, str) else [learn]
    if not all(name in names for name in chosen):
        raise ValueError(f"learn={learn!r} must be True, False or a list of names from {names}.")
    return chosen

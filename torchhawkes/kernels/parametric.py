"""Families of kernels with a few named parameters."""

import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchhawkes.core.checks import as_numpy, whole_between
from torchhawkes.core.parameters import Logarithm, Positive, Quantity, Role
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import forms
from torchhawkes.kernels.base import Block, Indices, Kernel, flat
from torchhawkes.kernels.forms import Form, Table
from torchhawkes.kernels.numerics import scaling
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.kernels.numerics.on_host import OnHost
from torchhawkes.ops import Formula

Shape = tuple[Tensor, ...]  # a kernel's parameters in natural units, in the constructor's order
Learn = bool | Sequence[str]

_checked_components = whole_between(1, 10_000)


class Parameter(Natural):
    """Declares a named parameter of a `Parametric` kernel, which then reads in natural units.

    Args:
        default: A typical value. It stands in until a fit chooses a start from the data.
        kind: Its range, as a class from `torchhawkes.parameters`: ``Positive``, ``NonNegative``,
            ``Quantity`` for any real number, or ``Onset`` for a lag at which the density jumps.
        time: The power of the unit of time in its unit. By default this is found from the density.
        **bounds: For ``Positive``: ``above`` and ``limits``.

    Example:
        >>> class Erlang(th.kernels.Parametric):
        ...     rate = th.kernels.Parameter(default=2.0)
        ...
        ...     def pdf(self, t, rate):
        ...         return rate**2 * t * torch.exp(-rate * t)
        >>> Erlang(rate=4.0).rate.round(decimals=6).tolist()
        [4.0]
    """

    def __init__(
        self,
        default: float = 1.0,
        kind: Callable[..., Quantity] = Positive,
        time: float = 0,
        **bounds: Any,
    ) -> None:
        self.default, self.kind, self.time = default, functools.partial(kind, **bounds), time

    def read(self, part: Any) -> Tensor:
        """This parameter's value in a kernel, in natural units."""
        return part.shape[list(part._parts).index(self.name)]


class Parametric(Kernel):
    """A family of kernels with named parameters, each ``[K]`` if shared or ``[D, D, K]`` per pair.

    A subclass declares each `Parameter`, and defines `pdf`. Unless it has a constructor of its own,
    it gets one that takes each parameter (None leaves it to the data), then the arguments below.
    The methods that end in ``form``, `component_knots`, `window`, `sample` and `candidates` are
    optional, and only make it faster.

    Args:
        learn: False holds the shape fixed. A list of names learns only those parameters.
        components: K. By default the parameters' last dimension, or else the adjacency's.
        per_pair: Give each pair of types its own parameters, even if they start out equal.
        **parameters: The value of each declared parameter. One that is not declared comes as
            ``(kind, value, default)``.

    Example:
        >>> class Erlang(th.kernels.Parametric):
        ...     rate = th.kernels.Parameter()
        ...
        ...     def pdf(self, t, rate):
        ...         return rate**2 * t * torch.exp(-rate * t)
        >>> Erlang(rate=1.0).cdf([1.0]).round(decimals=3).item()
        0.264
    """

    defining = (*Kernel.defining, "pdf", "density_form")
    shortcuts = (
        *(*Kernel.shortcuts, "pdf", "density_form", "survival_form", "overlap_forms", "like"),
        *("component_knots", "sample", "candidates", "cross_overlaps"),
    )
    declared: ClassVar[dict[str, Parameter]] = {}
    _folded: ClassVar[tuple[Formula, ...]] = ()
    _scalings: list[scaling.Scaling] | None = None
    _held: Shape | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = {name: x for name, x in vars(cls).items() if isinstance(x, Parameter)}
        if hidden := [name for name in cls.declared if name in vars(cls) and name not in own]:
            raise ValueError(
                f"{cls.__name__} redefines {hidden[0]}. Redefine shape, which holds it."
            )
        cls.declared = {**cls.declared, **own}
        if vars(cls).get("_is_closed") and not (cls.offers("tolerant") or cls.offers("decays")):
            builders = (cls.density_form, cls.survival_form)
            cls._folded = tuple(forms.folded(build, len(cls.declared)) for build in builders)
        if own and "__init__" not in vars(cls):
            cls.__init__ = _constructor(list(cls.declared))  # type: ignore[method-assign]

    def __init__(
        self,
        learn: Learn = True,
        components: int | None = None,
        per_pair: bool = False,
        **parameters: Any,
    ) -> None:
        super().__init__()
        given = dict.fromkeys(self.declared) | parameters
        names = _learned_names(learn, list(given))
        self.fix(learn=learn if isinstance(learn, bool) else names)
        self.quantities: Any = nn.ModuleDict()
        self._parts: dict[str, Parameter] = {}
        for name, value in given.items():
            own = self.declared.get(name)
            if isinstance(value, tuple) and len(value) == 3 and callable(value[0]):
                own, value = Parameter(value[2], value[0], own.time if own else 0), value[1]
            if own is None:
                raise ValueError(
                    f"{type(self).__name__} has no {name}. It has {list(self.declared)}."
                )
            self._parts[name] = own
            self.quantities[name] = self._make(name, value, name in names)
        self.per_pair = per_pair
        self._components_are_open = components is None and all(q().ndim == 0 for q in self.parts())
        self._broadcast(
            (_checked_components("components", 1 if components is None else components),)
        )
        if components is not None and self.components != components:
            raise ValueError(f"components={components}, but the values have {self.components}.")

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_parts", ()):
            return self.shape[list(self._parts).index(name)]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_parts", ()) and not hasattr(type(self), name):
            raise ValueError(f"{name} cannot be assigned. Pass it to a new {type(self).__name__}.")
        super().__setattr__(name, value)

    @classmethod
    def _has_own(cls, name: str) -> bool:
        hooks = {"densities": ["density_form"], "inner_knots": ["component_knots"], "density": []}
        if name in hooks:  # which this class defines for all its families
            return any(cls.differs(own, Parametric) for own in (name, *hooks[name]))
        return super()._has_own(name)

    def pdf(self, t: Tensor, *shape: Tensor) -> Tensor:
        """Evaluate the density. This is the one method that a family must define.

        Args:
            t: Positive lags.
            **shape: Each declared parameter, as a tensor that broadcasts with the lags.

        Returns:
            The density, by torch operations so that it can be differentiated.
        """
        raise ValueError(f"{type(self).__name__} has no density. Define pdf(self, t, ...) in it.")

    def density(self, lags: ArrayLike) -> Tensor:
        if (own := cast(Parametric, self._inherited())).offers("densities"):
            return super().density(lags)
        lags = torch.as_tensor(lags, dtype=torch.float64, device=self._like().device)
        values = own._pdf_at(lags).to(self._like().dtype)
        return values if self.per_pair else values[..., 0, 0, :]

    @property
    def shape(self) -> Shape:
        """The parameters in natural units, by name."""
        return tuple(quantity() for quantity in self.quantities.values())

    @property
    def components(self) -> int:
        return self.parts()[0].raw.shape[-1]

    def parts(self) -> list[Quantity]:
        return list(self.quantities.values())

    def state(self) -> dict[str, Any]:
        shape = dict(zip(self.quantities, self.shape, strict=True))  # after the family's limits
        return {**super().state(), **shape, "components": self.components}

    def like(self, *shape: Any) -> "Parametric":
        """A fixed kernel with this one's density at another shape, or at several as components."""
        values = zip(self.quantities, shape, strict=True)
        parts = nn.ModuleDict(
            {name: self._make(name, np.ravel(value), False) for name, value in values}
        )
        other = copy.copy(self)
        vars(other).update(_modules={**self._modules, "quantities": parts}, per_pair=False)
        has_more = self._parameters or self._buffers or len(self._modules) > 1
        return copy.deepcopy(other).to("cpu", torch.float64) if has_more else other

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
        self.fix("per_pair")
        if not self.offers("candidates") and self._scalings is None:
            self._find_scalings()

    def contained(self) -> list[tuple[Kernel, list[int]]]:
        if not self._is_open:
            return []
        count, given = self.components, self.arguments() | dict.fromkeys(self.quantities)
        sizes = [(count, False)] * self.per_pair + [(count - 1, self.per_pair)] * (count > 1)
        return [
            (cast(Kernel, self.rebuild(given | {"components": k, "per_pair": own})), [*range(k)])
            for k, own in sizes
        ]

    @property
    def _is_open(self) -> bool:
        """Whether it is built in, and all of its shape is left to the data."""
        return self.is_built_in and self.learn is True and not any(p.is_set for p in self.parts())

    def take_shapes(self, other: Any, components: list[int]) -> None:
        self._assign(other.shape, components)

    @torch.no_grad()
    def _assign(self, shape: Shape, components: list[int]) -> None:
        for part, theirs in zip(self.parts(), shape, strict=True):
            value = part()
            value[..., components] = theirs
            part.assign(value, part.scale)

    def lifted(self) -> Shape:
        """The shape as ``[T, S, K]``."""
        return self._held or tuple(p if p.ndim == 3 else p[None, None] for p in self.shape)

    def split(self, count: int) -> Kernel:
        if not (self.per_pair and self.is_built_in):
            return super().split(count)
        view = copy.copy(self)
        shape = (p.repeat_interleave(count, 0).repeat_interleave(count, 1) for p in self.lifted())
        vars(view).update(_held=tuple(shape), _found=None)
        return view

    def hold(self, holds: bool) -> None:
        if torch.compiler.is_compiling():  # the compiler finds what repeats by itself
            return
        if holds:
            vars(self)["_held"] = self.lifted()
        else:
            vars(self).pop("_held", None)

    def for_a_pass(self) -> Kernel:
        reads_values = self.is_built_in and not (self._is_closed or self.per_pair)
        is_away = reads_values and self.parts()[0].raw.device.type != "cpu"
        return cast(Kernel, OnHost(self)) if is_away else self

    def folded(self, slack: Tensor) -> tuple[Formula, Formula, Tensor] | None:
        if self.per_pair or not (self._folded and self.is_built_in):
            return None
        return self._folded[0], self._folded[1], torch.stack(self.lifted(), -1)

    def densities(self) -> Form | Table:
        return self.density_form(self.lifted()) or super().densities()

    def survivals(self) -> Form | Table:
        return self.survival_form(self.lifted()) or super().survivals()

    def overlaps(self) -> list[Block] | None:
        found = self.overlap_forms(*paired(self.lifted()))
        return None if found is None else [Block(slice(None), slice(None), form) for form in found]

    def cross_overlaps(self, other: Any, is_later: bool) -> list[Form] | None:
        if getattr(other, "overlap_forms", None) is not self.overlap_forms:
            return None
        later, earlier = (self, other) if is_later else (other, self)
        return self.overlap_forms(paired(later.lifted())[0], paired(earlier.lifted())[1])

    def inner_knots(self, end: float) -> Tensor:
        own = self.component_knots(tuple(flat(p)[:, None] for p in self.shape))
        return super().inner_knots(end) if own is None else flat(own)

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        index = (targets, sources, components) if self.per_pair else components
        lags = self.sample(rng, *(as_numpy(value)[index] for value in self.shape))
        return super().draw(rng, targets, sources, components) if lags is None else lags

    def density_form(self, shape: Shape) -> Form | None:
        """g(lag) as a formula, which the ops compile. It must be finite at a lag of zero."""
        return None

    def survival_form(self, shape: Shape) -> Form | Table | None:
        """The mass beyond the lag, likewise."""
        return None

    @staticmethod
    def overlap_forms(later: Shape, earlier: Shape) -> list[Form] | None:
        """Forms that add up to the overlap of two shapes. None leaves it to quadrature."""
        return None

    def component_knots(self, shape: Shape) -> Tensor | None:
        """The knots of the components in ``shape``, whose parameters are each ``[n, 1]``."""
        return None

    def sample(
        self, rng: np.random.Generator, *shape: NDArray[np.float64]
    ) -> NDArray[np.float64] | None:
        """One lag for each entry of the flat parameter arrays in ``shape``."""
        return None

    def candidates(self, hints: Hints) -> list[tuple[float, ...]]:
        """Shapes of one component that might suit the events, to choose a start among."""
        assert self._scalings is not None
        shape = [value.flatten()[0].item() for value in self.shape]
        return scaling.candidates(
            self.like, self.parts(), shape, self._scalings, hints, self.components
        )

    def step_sizes(self, shape: Shape) -> tuple[Tensor | None, ...]:
        """For each parameter, the size of a unit step at ``shape``. None means its own size.

        One that may be zero, such as a delay, steps by the first positive one with a unit of time.
        """
        pairs = list(zip(self.parts(), shape, strict=True))
        lags = (value ** (1 / p.time) for p, value in pairs if p.is_log and p.time)
        lag = next(lags, None)
        return tuple(None if p.is_log or lag is None else lag**p.time for p, _ in pairs)

    def extra_repr(self) -> str:
        return f"components={self.components}, per_pair={self.per_pair}, learn={self.learn}"

    def _make(self, name: str, value: Any, learn: bool) -> Quantity:
        own = self._parts[name]
        made = own.kind(name, value, own.default, learn)
        role = (
            Role.DECAY
            if self.offers("decays") and (own.time, len(self._parts)) == (-1, 1)
            else Role.SHAPE
        )
        return made.describe(
            Role.ONSET if made.role is Role.ONSET else role, own.time, "target source component"
        )

    @torch.no_grad()
    def _find_scalings(self) -> None:
        defaults = [own.default for own in self._parts.values()]
        self._scalings = scaling.time_scalings(self.like, self.parts(), defaults)
        for part, (power, shift) in zip(self.parts(), self._scalings, strict=True):
            part.time = part.time or power
            if shift:  # its steps must not depend on the unit of time
                self._parts[part.name] = Parameter(0.0, Logarithm)
                made = self._make(part.name, part(), part.raw.requires_grad).to(part.raw)
                self.quantities[part.name], made.is_set = made, part.is_set

    def _exact(self, lags: Tensor) -> Tensor:
        return (
            super()._exact(lags)
            if self.offers("density") or not self.offers("pdf")
            else self._pdf_at(lags)
        )

    def _pdf_at(self, lags: Tensor) -> Tensor:
        """`pdf` in float64. Where it vanishes or overflows, its gradient is kept from being NaN."""
        shape = [value.double() for value in self.lifted()]
        points = lags.reshape(-1, 1, 1, 1).expand(-1, *shape[0].shape)
        with torch.no_grad():
            values = self.pdf(points, *shape)
            values = values.where((points > 0) & values.isfinite() & (values.abs() > 1e-250), 0.0)
        if torch.is_grad_enabled() and len(points):
            safe = points.where(values != 0, points.gather(0, values.argmax(0, keepdim=True)))
            values = self.pdf(safe, *shape).where(values != 0, 0.0)
        return values.view(*lags.shape, *values.shape[1:])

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
        self.per_pair = bool(self.per_pair or len(size) == 3)
        for part, value in zip(self.parts(), values, strict=True):
            if part.raw.shape != size:
                part.allocate(value.expand(size))
        for part, step in zip(self.parts(), self.step_sizes(self.shape), strict=True):
            part.assign(part(), step)


def paired(lifted: Shape) -> tuple[Shape, Shape]:
    """The shape of a later event and that of an earlier one, laid out as in a `Block`."""
    by_source = [p.transpose(0, 1) for p in lifted]
    later = tuple(p[:, None, :, :, None] for p in by_source)
    return later, tuple(p[None, :, :, None, :] for p in by_source)


def _learned_names(learn: Any, names: list[str]) -> list[str]:
    if isinstance(learn, bool):
        return names if learn else []
    chosen = list(learn) if isinstance(learn, Sequence) and not isinstance(learn, str) else [learn]
    if not all(name in names for name in chosen):
        raise ValueError(f"learn={learn!r} must be True, False or a list of names from {names}.")
    return chosen


def _constructor(names: list[str]) -> Callable[..., None]:
    """``__init__(self, *names, learn, components, per_pair)``, each with its default."""
    this, *options, _ = (general := inspect.signature(Parametric.__init__)).parameters.values()
    own = [
        options[0].replace(name=name, default=None, annotation=ArrayLike | None) for name in names
    ]
    signature = general.replace(parameters=[this, *own, *options])

    def __init__(*given: Any, **named: Any) -> None:
        Parametric.__init__(**signature.bind(*given, **named).arguments)

    __init__.__signature__ = signature  # type: ignore[attr-defined]
    return __init__

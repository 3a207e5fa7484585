"""Parameters that describe themselves, are stored free of units, and read in natural units."""

import enum
import inspect
import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchhawkes.core.checks import OutOfRange, finite_array, require
from torchhawkes.core.gradients import HOLDERS, require_no_gradient

# How near a fit takes a `Positive` to a limit above zero that it cannot reach. A power law whose
# exponent is nearer to one has almost all of its mass beyond any record.
NEAREST = 1e-3
LEAST_HELD = 0.1  # of the largest `Relative` factor. If the held one falls below, that takes over.


class Role(enum.Enum):
    """What a parameter does in the intensity. Trainers and analyses ask this, never its name."""

    RATE = enum.auto()  # a baseline's rates, in which the intensity is linear
    WEIGHT = enum.auto()  # the adjacency's weights themselves
    FACTOR = enum.auto()  # factors of the weights, many sets of which give the same weights
    DECAY = enum.auto()  # the rates of exponential kernels
    SHAPE = enum.auto()  # any other parameter of a kernel that has a gradient
    ONSET = enum.auto()  # a lag at which a kernel jumps
    EFFECT = enum.auto()  # any other named parameter, such as the slope of a mark
    MODULE = enum.auto()  # a parameter of a user's own torch module
    NEUTRAL = enum.auto()  # a constant that has no effect in its part


class Described:
    """What every parameter tells a trainer about itself.

    Attributes:
        raw: The tensor that an optimiser moves.
        role: What it does in the intensity.
        time: The power of the unit of time in its own unit: -1 for a rate, and 1 for a lag.
        axes: The names of its last dimensions, such as ``"target"``, ``"source"``, ``"component"``
            and ``"level"``. An entry with a target changes the intensity of that type alone.
        is_log: Whether a step in ``raw`` changes a scale by a factor.
        is_coupled: Whether the types share a hidden level, through which it changes them all.
        is_skewed: Whether its estimates scatter by factors, although it is no logarithm.
    """

    raw: Tensor
    role = Role.EFFECT
    time: float = 0
    axes: tuple[str, ...] = ()
    is_log: ClassVar[bool] = False
    is_searched = is_coupled = is_skewed = False

    def describe(self, role: Role = Role.EFFECT, time: float = 0, axes: str = "") -> Self:
        """Set these attributes, with the names of the axes between spaces, and return itself."""
        self.role, self.time, self.axes = role, time, tuple(axes.split())
        return self

    def named_axes(self) -> dict[str, int]:
        """The dimension of each of `axes` that the tensor has."""
        last_first = zip(reversed(self.axes), reversed(range(self.raw.ndim)), strict=False)
        return dict(reversed(list(last_first)))

    def target_axis(self) -> int | None:
        """The dimension along which each entry changes the likelihood of one type alone."""
        return None if self.is_coupled else self.named_axes().get("target")

    def idle(self) -> Tensor:
        """Which entries of ``raw`` have no effect, and so are known."""
        return getattr(self, "held", torch.zeros_like(self.raw, dtype=torch.bool))

    def lower_bound(self) -> Tensor:
        """The least ``raw`` that a fit may reach."""
        return torch.full_like(self.raw, -torch.inf)

    def upper_bound(self) -> Tensor:
        """The greatest ``raw`` that a fit may reach."""
        return torch.full_like(self.raw, torch.inf)

    def __call__(self) -> Tensor:
        return self.raw

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        """Take ``value``, in natural units, in place."""
        self.raw.copy_(value)


class Quantity(nn.Module, Described):
    """A tensor in natural units, ``scale * raw``, of which an optimiser sees only ``raw``.

    ``scale`` carries the unit and the typical size, so one step size suits every parameter,
    whatever the unit of time. Call the module to read the value.

    Args:
        name: What the user calls it, for errors.
        value: The starting value, or None to leave it to the data.
        default: What stands in for a value that was left out, until the data sets it.
        learn: False keeps ``raw`` out of ``parameters()``.
    """

    scale: Tensor
    is_set: Tensor
    least = -math.inf  # in natural units
    _seen = (-math.inf, math.inf)  # the range that `confine` has left, in natural units

    def __init__(self, name: str, value: Any, default: float, learn: bool = True) -> None:
        super().__init__()
        self.name, self._learn = name, learn
        require_no_gradient(name, value)
        HOLDERS.add(self)
        array = finite_array(name, default if value is None else value)
        self._check(array)
        self.register_buffer("is_set", torch.tensor(value is not None))
        self.allocate(torch.from_numpy(array))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        HOLDERS.add(self)

    def forward(self) -> Tensor:
        return self.scale * self.raw

    @property
    def learn(self) -> bool:
        """Whether ``raw`` is among ``parameters()``."""
        return self._learn

    def allocate(self, value: Tensor) -> None:
        """Hold ``value``, whatever its shape, in new tensors."""
        self.register_buffer("scale", value.new_empty(value.shape))
        raw = torch.empty_like(self.scale)
        if self.learn:
            self.raw = nn.Parameter(raw)
        else:
            self.register_buffer("raw", raw)
        self.assign(value)

    def spread_over(self, size: tuple[int, ...], leading: bool = True) -> None:
        """Take this shape, from a number or from values for its first axis, or else its last."""
        given, short = self().detach(), size[:1] if leading else size[-1:]
        if given.shape == size:
            return
        if given.shape not in [(), short]:
            wanted = " or ".join(dict.fromkeys(str(list(own)) for own in (short, size)))
            raise ValueError(
                f"{self.name} has shape {list(given.shape)}. Give a number or {wanted}."
            )
        self.allocate((given.view(-1, *[1] * (len(size) - 1)) if leading else given).expand(size))

    def hold(self) -> None:
        """Stop learning it."""
        value, self._learn = self().detach(), False
        del self.raw
        self.allocate(value)

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        """Take ``value`` in place, with ``scale`` as the size of a unit step."""
        value = value.to(self.raw)
        if scale is None:
            size = value.abs()
            scale = torch.where(size > 0, size, size.max() if size.any() else 1.0)
        self.scale.copy_(scale)
        self.raw.copy_(value / self.scale)

    def stored(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """A ``raw`` and a ``scale`` that stand for ``value``. Its gradient passes by the first."""
        return value, torch.ones_like(value)

    def require_valid(self, value: Tensor) -> None:
        self._check(finite_array(self.name, value))

    def start(self, guess: Tensor, scale: Tensor | None = None) -> None:
        """Prepare for a fit. ``guess`` counts only if no value has been set."""
        self.assign(self() if self.is_set else guess, scale)
        self.is_set.fill_(True)

    @torch.no_grad()
    def confine(self, longest: float) -> None:
        """In a fit, keep the lag that it sets up to ``longest``, or up to its present one."""
        if self.time:
            edge, now = longest**self.time, self()
            if self.time < 0:
                self._seen = (min(edge, now.min().item()), math.inf)
            else:
                self._seen = (-math.inf, max(edge, now.max().item()))

    def upper_bound(self) -> Tensor:
        return self._seen[1] / self.scale

    def log_prior(self, value: Tensor) -> Tensor:
        """A weak prior's log density, up to a constant: normal, and two unit steps wide."""
        return -(value / self.scale).square().sum() / 8

    def moved(self, value: float, steps: float, size: float) -> float:
        """``value`` after so many ``steps``. ``size`` is that of one step, if they add."""
        return max(self.least, value + steps * size)

    def _check(self, array: Any) -> None:
        """Raise unless every entry is in range."""


class Bounded(Quantity):
    """A `Quantity` that a fit keeps within ``steps`` unit steps of zero."""

    steps = math.inf

    def lower_bound(self) -> Tensor:
        return torch.full_like(self.raw, -self.steps)

    def upper_bound(self) -> Tensor:
        return torch.full_like(self.raw, self.steps)


class Positive(Quantity):
    """``above + scale * exp(raw)``, for rates and widths that can span orders of magnitude.

    Args:
        limits: The range that is accepted, and that a fit keeps to.
    """

    is_log = True

    def __init__(
        self,
        name: str,
        value: Any,
        default: float,
        learn: bool = True,
        above: float = 0.0,
        limits: tuple[float, float] = (0.0, math.inf),
    ) -> None:
        self.above, self.least, self.limits = above, above, limits
        super().__init__(name, value, default, learn)

    def forward(self) -> Tensor:
        value = self.scale * self.raw.exp()
        return value + self.above if self.above else value

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        self.scale.copy_(value - self.above)
        self.raw.zero_()

    def stored(self, value: Tensor) -> tuple[Tensor, Tensor]:
        scale = value.detach() - self.above
        return ((value - self.above) / scale).log(), scale

    def confine(self, longest: float) -> None:
        if self.limits[1] == math.inf:  # else its family has set its range
            super().confine(longest)

    def lower_bound(self) -> Tensor:
        least = max(self.limits[0], self._seen[0]) - self.above
        if least > 0 or not self.above:
            return (least / self.scale).log()
        return (NEAREST / self.scale).clamp(max=1).log()

    def upper_bound(self) -> Tensor:
        return ((min(self.limits[1], self._seen[1]) - self.above) / self.scale).log()

    def log_prior(self, value: Tensor) -> Tensor:
        return -((value - self.above) / self.scale).log().square().sum() / 8

    def moved(self, value: float, steps: float, size: float) -> float:
        return value * math.exp(steps)

    def _check(self, array: Any) -> None:
        low, high = self.limits
        fix = f"It must be above {self.above:g}." if self.above else "It must be positive."
        require(self.name, array, array > self.above, fix)
        inside = (array >= low * (1 - 1e-6)) & (array <= high * (1 + 1e-6))  # a fit's rounding
        fix = f"It must lie between {max(low, self.above):g} and {high:g}."
        require(self.name, array, inside, fix)


class Logarithm(Quantity):
    """``scale + raw``, for the logarithm of a time, such as a log-normal's ``loc``."""

    is_log = True

    def forward(self) -> Tensor:
        return self.scale + self.raw

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        self.scale.copy_(value)
        self.raw.zero_()

    def stored(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value - value.detach(), value.detach()

    def confine(self, longest: float) -> None:
        self._seen = (-math.inf, max(math.log(longest), self().max().item()))

    def upper_bound(self) -> Tensor:
        return self._seen[1] - self.scale

    def log_prior(self, value: Tensor) -> Tensor:
        return -(value - self.scale).square().sum() / 8

    def moved(self, value: float, steps: float, size: float) -> float:
        return value + steps


class NonNegative(Quantity):
    """``scale * |raw|``, for weights that may be exactly zero.

    The losses are convex in these weights, which a logarithm would spoil. Our trainers stop
    ``raw`` at ``floor``; under any other optimiser it reflects off zero and stays valid.
    """

    least = 0.0

    def __init__(
        self, name: str, value: Any, default: float, learn: bool = True, floor: float = 0.0
    ) -> None:
        super().__init__(name, value, default, learn)
        self.floor = floor

    def forward(self) -> Tensor:
        # Unlike abs, this has slope one at zero, so a weight can leave zero again. Adding zero
        # clears the sign of -0.0.
        return self.raw * self.scale.copysign(self.raw.detach() + 0.0)

    def lower_bound(self) -> Tensor:
        return torch.full_like(self.raw, self.floor)

    def _check(self, array: Any) -> None:
        require(self.name, array, array >= 0, "It cannot be negative.")


class Relative(NonNegative):
    """Factors of which only the ratios along the first axis matter. A fit holds a large one."""

    held: Tensor

    def forward(self) -> Tensor:
        return super().forward().where(~self.held, self.scale)

    def allocate(self, value: Tensor) -> None:
        self.register_buffer("held", torch.zeros_like(value, dtype=torch.bool))
        super().allocate(value)

    @torch.no_grad()
    def assign(self, value: Tensor, scale: Tensor | None = None) -> None:
        size = value = value.to(self.raw).expand_as(self.raw)
        if value.ndim and self.learn:
            is_kept = (value * self.held).sum(0) > LEAST_HELD * value.amax(0)
            largest = torch.zeros_like(self.held).scatter_(0, value.argmax(0, keepdim=True), True)
            self.held.copy_(self.held.where(is_kept, largest & (value > 0)))
            size = (value * self.held).sum(0)
        super().assign(value, size.where(size > 0, 1.0))

    def stored(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return value, value.where(self.held, 1.0)

    def start(self, guess: Tensor, scale: Tensor | None = None) -> None:
        """Only the shape of ``guess`` along the first axis counts, with a mean of one."""
        guess = guess.expand_as(self.raw)
        self.held &= self.is_set
        super().start(guess / guess.mean(0) if self.learn else torch.ones_like(guess))


class Delay(Quantity):
    """A place on the axis of lags. A fit keeps it above zero, or above a negative start."""

    def lower_bound(self) -> Tensor:
        return self.raw.detach().clamp(max=0)

    def moved(self, value: float, steps: float, size: float) -> float:
        return max(0.0, value + steps * size)


class Onset(NonNegative):
    """A lag at which a response jumps. The loss jumps with it, so it has no gradient to follow.

    Attributes:
        is_searched: Whether a fit looks for it by trying values.
    """

    role = Role.ONSET

    def __init__(self, name: str, value: Any, default: float, learn: bool = True) -> None:
        super().__init__(name, value, default, learn=False)
        self.is_searched = learn


class Supplied(nn.Module):
    """In place of a `Quantity`: what a user's module returns when called with no argument.

    The module is converted to float64, and its parameters are fitted in place.
    """

    def __init__(self, name: str, module: nn.Module, signed: bool = False) -> None:
        super().__init__()
        self.name, self.module, self.signed = name, module.double(), signed
        try:
            inspect.signature(module.forward).bind()
        except TypeError:
            raise ValueError(
                f"{name} is a {type(module).__name__} that needs arguments. Its forward() must "
                f"take none, and return the {name}."
            ) from None

    def forward(self) -> Tensor:
        value = self.module()
        if not torch.is_tensor(value) or not value.numel():
            raise ValueError(f"The {self.name} module returns {value!r}. It must return a tensor.")
        if not (value.isfinite() & ((value >= 0) | self.signed)).all():
            raise OutOfRange(
                f"The {self.name} module's values range from {value.min():.3g} to "
                f"{value.max():.3g}. They must be finite and not negative: end it with softplus."
            )
        return value

    def require_shape(self, *shapes: tuple[int, ...]) -> None:
        if (found := self().shape) not in shapes:
            wanted = " or ".join(str(list(shape)) for shape in shapes)
            raise ValueError(f"The {self.name} module returns {list(found)}. It must be {wanted}.")

    def start(self, guess: Tensor, scale: Tensor | None = None) -> None:
        """A fit starts from the module as it is."""


class Free(Described):
    """A parameter of a user's own module, presented to the trainers like a `Quantity`."""

    role = Role.MODULE

    def __init__(self, raw: Tensor) -> None:
        self.raw = raw


def quantities(module: nn.Module) -> dict[str, Quantity]:
    """Every quantity in ``module``, by its public name, such as ``"kernel.decay"``."""
    return {
        path.replace("quantities.", "").replace("._", "."): part
        for path, part in module.named_modules()
        if isinstance(part, Quantity)
    }


def learned(module: nn.Module) -> dict[str, Described]:
    """Everything in ``module`` that follows a gradient in a fit."""
    own = {name: part for name, part in quantities(module).items() if part.raw.requires_grad}
    known = {id(part.raw) for part in own.values()}
    others = ((name, raw) for name, raw in module.named_parameters() if id(raw) not in known)
    return {**own, **{name: Free(raw) for name, raw in others if raw.requires_grad}}


def searched(module: nn.Module) -> dict[str, Quantity]:
    """Those of `quantities` that a fit finds by trying values."""
    return {name: part for name, part in quantities(module).items() if part.is_searched}


def fitted(module: nn.Module) -> dict[str, Described]:
    """Everything in ``module`` that a fit moves, by a gradient or by a search."""
    return {**learned(module), **searched(module)}

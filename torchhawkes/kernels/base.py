"""What every triggering kernel provides."""

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchhawkes import ops
from torchhawkes.core.caching import cacheable
from torchhawkes.core.checks import OutOfRange
from torchhawkes.core.parameters import Quantity, Role
from torchhawkes.core.parts import Part
from torchhawkes.core.typing import ArrayLike
from torchhawkes.kernels import forms
from torchhawkes.kernels.forms import Form, Table
from torchhawkes.kernels.tabulation import Panels, find_panels

Indices = NDArray[np.int64]


class Block(NamedTuple):
    """Part of the closed form of the overlaps between two runs of components.

    The form's entries are ``[later type, earlier type, target, later component, earlier
    component]``, with size one wherever the shape is shared.
    """

    later: slice
    earlier: slice
    form: Form


class Kernel(Part):
    """The base of all kernels: K probability densities for the lag from a parent to its child.

    The densities are shared by all pairs of types, or given for each pair. Each has unit mass on
    ``t > 0``, so the number of children is the adjacency's business alone.

    A subclass needs only `density`. All else is worked out from tables of it, and the other methods
    may be overridden to make it faster. `Parametric` adds named parameters and starting values, and
    `Custom` wraps any module. Kernels add: ``a + b`` has the components of both.

    Inside, a function of the lag has entries ``[T, S, K]``: target, source and component, with
    ``T = S = 1`` when the shape is shared.

    Attributes:
        basis: ``"bins"`` or ``"hats"``, if its components are the cells or the points of a grid.
        cutoff: With an `expansion`, the lag at which the density ends, if it does.
        lag_tolerance: The relative error at which the LSE interpolates it by default.

    Example:
        >>> class Uniform(th.kernels.Kernel):
        ...     def density(self, lags):
        ...         lags = torch.as_tensor(lags)
        ...         return ((lags > 0) & (lags <= 2)).double()[..., None] / 2
        >>> round(Uniform().cdf([0.5]).item(), 6)
        0.25
    """

    defining: ClassVar[tuple[str, ...]] = ("density", "densities")
    shortcuts: ClassVar[tuple[str, ...]] = (
        *("cdf", "densities", "survivals", "overlaps", "emitted", "decays", "expansion", "draw"),
        *(
            "window",
            "knots",
            "inner_knots",
            "kinks",
            "landmarks",
            "check_squares",
            "runs",
            "tolerant",
            "overshoot",
            "basis",
            "shapes_at",
        ),
    )
    per_pair: bool = False
    basis: ClassVar[str | None] = None
    cutoff: float | None = None
    lag_tolerance: ClassVar[float] = 1e-9
    _is_closed: ClassVar[bool] = False  # whether its forms are elementwise in its parameters
    _found: tuple[Any, Panels] | None = None
    _sum: ClassVar[type["Kernel"]]

    @property
    def components(self) -> int:
        """The number of components, K."""
        return self.density(self._like().new_ones(1)).shape[-1]

    def bind(self, num_types: int, components: int | None) -> None:
        """Take on the shape that a model needs. ``components`` is its adjacency's, if any."""

    def parts(self) -> list[Quantity]:
        """Its named parameters, for which a fit chooses a start."""
        return []

    def settle(self, span: float, memory: Callable[[], float]) -> None:
        """Set the sizes that were left to the data: from the longest lag, or that of triggering."""

    def shapes_at(self, lag: float) -> tuple[tuple[float, ...], ...]:
        """If its tail is free, a light and a heavy shape whose median is about ``lag``."""
        return ()

    def contained(self) -> list[tuple["Kernel", list[int]]]:
        """New kernels that are special cases of it, each with the components that it stands for."""
        return []

    def take_shapes(self, other: Any, components: list[int]) -> None:
        """Give those components the shapes of ``other``, which is one of `contained`."""

    def allowed(self) -> Tensor | None:
        """``[D, D, K]``, if some pairs of types have only some of its components."""
        return None

    def runs(self) -> list[tuple["Kernel", slice]]:
        """The kernels that it is a sum of, and where their components lie among all."""
        return [(self, slice(None))]

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Within this, all of its forms share one evaluation of its parameters."""
        members = [member for member, _ in self.runs()]
        try:
            for member in members:
                member.hold(True)
            yield
        finally:
            for member in members:
                member.hold(False)

    def hold(self, holds: bool) -> None:
        """Begin or end what `held` promises."""

    def for_a_pass(self) -> "Kernel":
        """Itself, or what stands in for it at less cost in one pass of the likelihood."""
        return self

    def folded(self, slack: Tensor) -> tuple[ops.Formula, ops.Formula, Tensor] | None:
        """The density and the survival as formulas of its own parameters, ``[1, 1, K, P]``.

        Everything between the parameters and the pairs then runs within one op. ``slack`` is as in
        `tolerant`.
        """
        return None

    def density(self, lags: ArrayLike) -> Tensor:
        """Evaluate each component's density.

        Args:
            lags: Times since the parent, in any shape. The density is zero unless a lag is
                positive.

        Returns:
            ``[*lags.shape, K]``, or ``[*lags.shape, D, D, K]`` if each pair has its own shape.
        """
        if not (own := self._inherited()).offers("densities"):
            raise ValueError(f"{type(self).__name__} has no density. Define pdf or density in it.")
        return self._after_zero(own.densities(), lags, before=0.0)

    def cdf(self, lags: ArrayLike) -> Tensor:
        """Compute each component's cumulative distribution function.

        Args:
            lags: Times since the parent, in any shape.

        Returns:
            The share of the children that have come by each lag, shaped like `density`.
        """
        own = self._inherited() if self.offers("cdf") else self
        return 1 - self._after_zero(own.survivals(), lags, before=1.0)

    def densities(self) -> Form | Table:
        """Return the density as a function of the lag, in the form that the fused ops take."""
        return self._cast(Table.through(*self._at_nodes()))

    def tolerant(self, slack: Tensor) -> Form | Table:
        """`densities`, where a lag at most ``slack`` past a jump counts as on it."""
        return self.densities()

    def survivals(self) -> Form | Table:
        """Return the mass beyond a lag, in the form that the fused ops take."""
        knots, values = self._at_nodes()
        tails = Table.of_tail(knots, values)
        if self.panels().runs_on:
            tails.coefficients[:, 0] += 1 - tails.at(knots[0])
        return self._cast(tails)

    def overshoot(self, lags: Tensor) -> Tensor:
        """``[*lags.shape, T, S, K]`` in float64, ∫ (t - lag) g(t) dt over all t past each lag.

        Its second differences are the kernel on bins. Any mass past the longest lag is left out.
        """
        points, places = lags.clamp(min=0).unique(return_inverse=True)
        knots = torch.cat([forms.subdivided(self.knots(points[-1].item()), 2), points]).unique()
        nodes, widths = forms.nodes(knots), knots.diff()[:, None, None, None]
        masses = self._exact(nodes) * forms.node_weights(knots)[..., None, None, None]
        moments = (masses * (nodes - knots[:-1, None])[..., None, None, None]).sum(1)
        tails = _beyond(_beyond(masses.sum(1))[1:] * widths + moments)
        whole = self.cdf(points[-1:]).double().view(1, *tails.shape[1:])[0]
        early = (-lags).clamp(min=0)[..., None, None, None] * whole
        return tails[torch.searchsorted(knots, points)[places]] + early

    def split(self, count: int) -> "Kernel":
        """The same kernel, for types that are each split into ``count`` in a row."""
        if self.per_pair:
            raise ValueError(
                f"A {self.family} kernel with shapes per pair takes no states. Use one family, or "
                "share its shapes."
            )
        return self

    def overlaps(self) -> list[Block] | None:
        """∫ g_later(u) g_earlier(u + lag) du over [low, high], if that has a closed form."""
        return None

    def cross_overlaps(self, other: "Kernel", is_later: bool) -> list[Form] | None:
        """As `overlaps`, between its components and those of another kernel in the same sum."""
        return None

    def decays(self) -> Tensor | None:
        """``[T, S, K]``, the rates, if each component is an exponential. Those take scans."""
        return None

    def expansion(self, reach: float) -> tuple[Tensor, Tensor] | None:
        """Decays ``[C]`` and weights ``[T, S, K, C]`` of exponentials that add up to the density.

        That must hold for lags up to ``reach``, apart from the `cutoff`. It allows scans too.
        """
        return None

    def last_lag(self) -> float | None:
        """The `cutoff`, if the density is zero beyond it."""
        return self.cutoff

    def most_mass(self, reach: float) -> float:
        """One, unless a component goes on past a mass of one. Then, the most within ``reach``."""
        return 1.0

    def draw_among(
        self,
        mass: float,
        rng: np.random.Generator,
        targets: Indices,
        sources: Indices,
        components: Indices,
    ) -> NDArray[np.float64]:
        """As `draw`, where ``mass`` times as many are drawn. Those too many are infinite."""
        lags = self.draw(rng, targets, sources, components)
        return lags if mass == 1 else np.where(rng.random(len(lags)) * mass < 1, lags, np.inf)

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

    def window(self) -> Tensor:
        """A lag beyond which no component has more than 1e-15 of its mass."""
        return self.panels().knots[-1]

    def knots(self, reach: float) -> Tensor:
        """Panels from 0 to ``reach`` or the window, on each of which 8 Gauss nodes suffice."""
        end = flat(self.window()).clamp(max=reach)
        return torch.cat([0 * end, self.inner_knots(end.item()).clamp(0 * end, end), end]).unique()

    def inner_knots(self, end: float) -> Tensor:
        """`knots`, `kinks` among them, in any order. Those outside ``[0, end]`` are dropped."""
        return flat(self.panels().knots, self.kinks())

    def kinks(self) -> Tensor:
        """The lags at which a density jumps or has a kink."""
        return flat(self._like(), *(own() for own in self.parts() if own.role is Role.ONSET))

    def landmarks(self) -> Tensor:
        """`kinks`, and the middle of any narrow peak. Overlaps change at their differences."""
        if self.offers("inner_knots"):
            return self.kinks()
        return flat(self.kinks(), self.panels().quantiles(0.5))

    def check_squares(self) -> None:
        """Raise unless ∫ g² is finite, as the least-squares error needs."""
        if not (self.offers("inner_knots") or self.panels().has_squares):
            raise OutOfRange(
                f"{type(self).__name__}'s density rises so steeply towards a lag of zero that the "
                "least-squares error is infinite. Use the NLL."
            )

    def draw(
        self, rng: np.random.Generator, targets: Indices, sources: Indices, components: Indices
    ) -> NDArray[np.float64]:
        """Draw one lag for each child, from the density of its pair of types and its component.

        Args:
            rng: NumPy's generator.
            targets, sources, components: For each child, its type, its parent's type and its
                component.
        """
        table = Table.through(*self._at_nodes())
        index = (targets.clip(min=0) * self.per_pair, sources * self.per_pair, components)
        return table.draw(rng, np.ravel_multi_index(index, table.coefficients.shape[2:]))

    def panels(self) -> Panels:
        """The panels that its density needs now. They are kept until any value in it changes."""
        if (stamp := self.stamp(values=True)) != (self._found or [None])[0]:
            found = cacheable(
                lambda: find_panels(self._exact, self._like().device, type(self).__name__)
            )
            vars(self)["_found"] = (stamp, found)
        assert self._found is not None
        return self._found[1]

    def __add__(self, other: "Kernel") -> "Kernel":
        return self._sum(self, other)

    def _exact(self, lags: Tensor) -> Tensor:
        """`density` at positive float64 lags, as ``[..., T, S, K]``."""
        values = self.density(lags)
        if (
            values.shape[: lags.ndim] != lags.shape
            or values.ndim != lags.ndim + 1 + 2 * self.per_pair
        ):
            raise ValueError(
                f"{type(self).__name__}.density turns lags {list(lags.shape)} into "
                f"{list(values.shape)}. It must add a last dimension for the components."
            )
        return (values if self.per_pair else values[..., None, None, :]).double()

    def _at_nodes(self) -> tuple[Tensor, Tensor]:
        """Panels that are fine enough for polynomials, and the densities at their nodes."""
        knots = forms.subdivided(flat(self.panels().knots, self.kinks()).unique())
        return knots, self._exact(forms.nodes(knots)).nan_to_num(0, 0, 0)

    def _cast(self, table: Table) -> Table:
        most = torch.finfo(dtype := self._like().dtype).max ** 0.5
        return Table(table.knots, table.coefficients.clamp(-most, most).to(dtype))

    def _like(self) -> Tensor:
        """An empty tensor with the device and the type of its parameters."""
        own = (
            x for x in itertools.chain(self.parameters(), self.buffers()) if x.is_floating_point()
        )
        return next(own, torch.empty(0, dtype=torch.float64)).new_empty(0)

    def _inherited(self) -> "Kernel":
        """Itself as the family that it redefines, whose `density` and `cdf` ``super()`` gives."""
        if not self.is_redefined or self.offers("densities"):
            return self
        family = next(
            (k for k in type(self).__mro__ if issubclass(k, Kernel) and k.offers("densities")), None
        )
        view = copy.copy(self)
        object.__setattr__(view, "__class__", family or type(self))
        vars(view)["_found"] = None
        return view

    def _after_zero(self, form: Form | Table, lags: Any, before: float) -> Tensor:
        lags = torch.as_tensor(lags, dtype=torch.float64, device=self._like().device)
        values = form.at(lags.clamp(min=0)).masked_fill((lags <= 0)[..., None, None, None], before)
        return values if self.per_pair else values[..., 0, 0, :]


def _beyond(values: Tensor) -> Tensor:
    """The sums from each row on, with one more row of zeros."""
    return torch.cat([values.flip(0).cumsum(0).flip(0), torch.zeros_like(values[:1])])


def flat(*lags: Tensor) -> Tensor:
    """All of ``lags`` as one flat float64 tensor, with no gradient."""
    return torch.cat([values.detach().double().flatten() for values in lags])

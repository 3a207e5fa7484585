"""What every spatial response shares: where an event's children fall.

Events are observed in a region. A child that falls outside it is lost: it is not seen, and
triggers nothing. The likelihood counts the part of each response that lies inside, to 1e-8.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhawkes.core.caching import with_tensor
from torchhawkes.core.checks import Check, as_numpy, finite_number, one_of, optional
from torchhawkes.core.parameters import Bounded, Positive
from torchhawkes.core.parts import Natural, Part
from torchhawkes.core.typing import ArrayOrModule, Region
from torchhawkes.data import Data, Events, Store
from torchhawkes.data.marks import mark_column
from torchhawkes.models.space import mistakes, regions
from torchhawkes.models.space.addresses import find_repeats, find_rounding, unrounded
from torchhawkes.models.space.backgrounds import checked_background
from torchhawkes.models.space.grids import Grid
from torchhawkes.ops import Sources

LEAST_SCALE = 0.3  # of the resolution. Below it, the scale would no longer change the response.
GROWTH_STEPS = 3.0
EVENTS_AT_ONCE, PANELS_PER_EVENT = 8192, 8
TOLERANCE = 1e-3

optional_number = optional(finite_number)


def _not_negative(name: str, value: Any) -> float:
    if (number := finite_number(name, value)) < 0:
        raise ValueError(f"{name}={value} cannot be negative. Give zero or more.")
    return number


def _tolerance(name: str, value: Any) -> float:
    if (number := finite_number(name, value)) and not 1e-10 <= number <= 0.01:
        raise ValueError(f"{name}={value} must lie between 1e-10 and 0.01, or be 0 for exact sums.")
    return number


class Space(Part, ABC):
    """The base of all spreads in space: a round density of a child's place about its parent's.

    A subclass gives that density as `sources`, and its mass up to a distance as `within`.

    Args:
        x, y: The marks that hold the coordinates.
        scale: The density's width, for an event at the impact's reference mark.
        growth: With an impact, the width is ``scale * exp(growth * (mark - reference))``.
        region: ``(x_min, x_max, y_min, y_max)``, a polygon's corners ``[n, 2]``, or GeoJSON as a
            path, a dict or a shapely geometry. None means the bounding box in the first fit.
        geographic: x and y are degrees of longitude and latitude. Distances are then in km, on a
            flat map that is true at the region's middle latitude. It may cross the date line.
        background: `Smoothed`, to learn where background events fall, or `Covariates` that they
            follow. Or their relative density, as a grid ``[nx, ny]`` over the region's bounding
            box. By default they are uniform.
        learn: False holds the shape fixed. None as a value leaves it to the data.
        resolution: The distance within which places cannot be told apart, such as that between two
            addresses. The response is widened so that its peak is below that of a bell this wide.
            By default a fit chooses one, with a warning, if many events share their place. Zero
            takes the places as exact.
        outside: What an event outside the region is: an ``"error"``, or ``"history"``, which
            triggers others and is not scored.
        tolerance: The relative error allowed in what a distant event adds, where a tree sums those.
            Zero visits every pair.
        rounding: The step to which coordinates were rounded, in their own unit. Each event is then
            moved to a fixed, even point of its cell, and the response allows for that. By default a
            fit finds the step, with a warning, if places repeat and no resolution is given.

    Example:
        >>> space = th.space.Gaussian(scale=1.0, region=[(0, 0), (4, 0), (0, 3)])
        >>> isinstance(space, th.space.Space), space.area()
        (True, 6.0)
    """

    defining: ClassVar[tuple[str, ...]] = ("sources", "within")
    shortcuts: ClassVar[tuple[str, ...]] = ("radius", "separation", "panel_width")
    checks: ClassVar[dict[str, Check]] = {
        "background": checked_background,
        "resolution": optional(_not_negative),
        "rounding": optional(_not_negative),
        "outside": one_of("error", "history"),
        "tolerance": _tolerance,
    }
    panel_width: ClassVar[float] = 0.125  # in log distance, over which `within` is smooth
    learn: bool
    scale = Natural()
    growth = Natural()
    region: Any  # these two are checked and converted when they are set
    background: Any

    def __init__(
        self,
        x: str = "x",
        y: str = "y",
        scale: float | None = None,
        growth: float | None = None,
        region: Region | None = None,
        geographic: bool = False,
        background: ArrayOrModule | None = None,
        learn: bool = True,
        resolution: float | None = None,
        outside: str = "error",
        tolerance: float = TOLERANCE,
        rounding: float | None = None,
    ) -> None:
        super().__init__()
        self.x, self.y, self.geographic = str(x), str(y), bool(geographic)
        self._scale = Positive("scale", optional_number("scale", scale), 1.0, learn)
        self._growth = Bounded("growth", optional_number("growth", growth), 0.0, learn)
        self.region, self.background, self.resolution = region, background, resolution
        self.outside, self.tolerance, self.rounding = outside, tolerance, rounding
        self.fix(learn=learn)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "region" and value is not None:  # its outline checks the rest
            regions.outline(value := regions.checked_region(name, value), self.geographic)
        if name == "background" and not isinstance(checked_background(name, value), Part):
            self._modules.pop(name, None)
        super().__setattr__(name, value)

    def bind(self, has_impact: bool) -> None:
        """Without an impact there is no mark to grow with."""
        if not has_impact and self.growth != 0:
            raise ValueError("growth needs a mark. Pass impact=th.marks.Exponential(...) too.")
        if self._growth.learn != (learns := self.learn and has_impact):
            self._growth = Bounded("growth", None if learns else 0.0, 0.0, learns)
        if not (self.is_built_in or self.is_surface):
            self._verify()

    @torch.enable_grad()
    def _verify(self) -> None:
        """The mass within a distance must grow as the density says."""
        squares = self.scale.new_tensor([0.01, 0.3, 1.1, 4.0]).requires_grad_()
        (derivs,) = torch.autograd.grad(self.within(squares).sum(), squares)
        own = self.sources(*[torch.ones_like(derivs)] * 2)
        if not torch.allclose(math.pi * own.formula(squares, 0, 0, own.parameters), derivs, 1e-4):
            raise ValueError(
                f"{type(self).__name__}'s within is not the mass of its sources. Define both, for "
                "one density."
            )

    def layered_sources(self, strengths: Tensor, widths: Tensor) -> list[Sources]:
        """`sources` for each layer of the response. Only a surface has several."""
        return [self.sources(strengths, widths)]

    def sources(self, strengths: Tensor, widths: Tensor) -> Sources:
        """Each event's density at a squared distance, times its strength."""
        raise NotImplementedError  # a surface has one for each ring instead

    @abstractmethod
    def within(self, squares: Tensor) -> Tensor:
        """The mass within each distance, which is given squared and in widths."""

    def radius(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        """Random distances, in widths. They come from `within`, by bisection in the logarithm."""
        shares = self.scale.new_tensor(rng.random(count)).double()
        logs = torch.zeros_like(shares)
        for step in 300 * 0.5 ** np.arange(56):
            logs += step * (shares - self.within(logs.exp())).sign()
        return as_numpy((logs / 2).exp())

    def separation(self) -> float | None:
        """For `ops.Tree`, if its density is smooth enough far away for that."""
        return None

    def outline(self) -> regions.Outline:
        """Return the region as a shapely geometry."""
        if self.region is None:
            raise ValueError("region is set by a fit. Give one, or call model.initialize(events).")
        return regions.outline(self.region, self.geographic)

    def area(self) -> float:
        """Return the region's area, in the square of the unit of distances."""
        return self.outline().area

    @property
    def landscape(self) -> Any:
        """The `background`, as something that has a density and draws places."""
        return Grid(self.background) if torch.is_tensor(self.background) else self.background

    @property
    def map_key(self) -> tuple[Any, ...]:
        """For a cache of what follows from some events' places and the region."""
        return self.x, self.y, self.region, self.geographic, self.outside, self.rounding

    def coordinates(self, events: Events) -> Tensor:
        """``[N, 2]``, after any ``rounding``. By default only history may lie outside."""

        def build() -> Tensor:
            places = torch.stack([mark_column(events, name) for name in (self.x, self.y)], 1)
            if self.geographic:
                mistakes.require_latitudes(self.y, as_numpy(places[:, 1]))
            asked = as_numpy(events.in_window) & (self.outside == "error")
            mistakes.require_inside(self.outline(), (self.x, self.y), as_numpy(places), asked)
            if not self.rounding:
                return places
            given = (as_numpy(places), as_numpy(events.times), self.rounding, self.outline())
            return places.new_tensor(unrounded(*given))

        return events.remember("coordinates", self.map_key, build)

    def observed(self, events: Events) -> Events:
        """``events``, with those outside the region no longer scored."""
        if self.outside == "error" or self.region is None:
            return events

        def build() -> Events | None:
            scored = events.in_window & self.contains(self.coordinates(events))
            return None if scored.equal(events.scored) else events.scoring(scored)

        found = events.remember("observed", self.map_key, build)
        return events if found is None else found

    def project(self, places: Tensor) -> Tensor:
        """Coordinates as distances from the region's lowest corner."""
        spots = self._of(places, "spots", self.outline().project)
        # The map is linear, so it is simple to keep a gradient in the places.
        moved = (places - places.detach()) if places.requires_grad else None
        return spots if moved is None else spots + moved * places.new_tensor(self.outline().stretch)

    def widths(self, excess: Tensor) -> Tensor:
        """Return the response's width for events whose marks exceed the reference by ``excess``."""
        widths = self.scale * (self.growth * excess.to(self.scale)).exp()
        if not self.resolution:
            return widths
        # A bell's is one. A flatter peak must not let the width shrink, or the mass would escape.
        sharpness = (2 * self.within(self.scale.new_tensor(1e-4)) / 1e-4).clamp(min=1)
        # Rounding, and undoing it, moves both a parent and its child by a twelfth of this twice.
        blur = self.resolution**2 / (3 if self.rounding else 1)
        return (widths.square() + sharpness * blur).sqrt()

    def background_at(self, places: Tensor) -> Tensor:
        """The density of background events; zero outside the region."""
        return self._landscape_at(places) * self.contains(places)

    def background_around(self, places: Tensor) -> Tensor:
        """As `background_at`, but it goes on outside the region."""
        return self.background_at(places).where(self.contains(places), self._landscape_at(places))

    def _landscape_at(self, places: Tensor) -> Tensor:
        def kept(function: Callable[[Any], Any], key: Any) -> Tensor:
            return self._of(places, "background", function, self.stamp(), key)

        return self.landscape.at(self.outline(), places, kept)

    def contains(self, places: Tensor) -> Tensor:
        """Return whether each of ``places``, ``[n, 2]``, lies in the region."""
        outline = self.outline()
        return self._of(places, "contains", lambda own: outline.covers(outline.unwrapped(own)))

    def inside(self, places: Tensor, widths: Tensor) -> Tensor:
        """``[N]``, the part of each event's response that falls in the region.

        That is the mean of `within` around the boundary, over the angle at the event.
        """

        def build() -> list[Tensor]:
            from torchhawkes.models.space.geometry import boundary_rule

            outline = self.outline()
            found = boundary_rule(
                outline.project(as_numpy(places)), outline.edges, self.panel_width
            )
            return [torch.from_numpy(own).to(places.device) for own in found]

        rule = with_tensor(places, "boundary", (self.outline(), self.panel_width), build)
        chunks = list(zip(*(x.split(EVENTS_AT_ONCE * PANELS_PER_EVENT) for x in rule), strict=True))
        again = functools.partial(checkpoint, self._in_panels, use_reentrant=False)
        each = again if len(chunks) > 1 else self._in_panels
        parts = torch.cat([each(widths, *chunk) for chunk in chunks], -1)
        totals = parts.new_zeros(*parts.shape[:-1], len(places)).index_add(-1, rule[0], parts)
        return totals.clamp(min=0)

    def _in_panels(
        self, widths: Tensor, owners: Tensor, squares: Tensor, weights: Tensor
    ) -> Tensor:
        within = self.within(squares.to(widths) / widths[owners, None].square())
        return (within * weights.to(widths)).sum(-1)

    def draw_background(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        """Draw the coordinates of ``count`` background events, as ``[count, 2]``."""
        return self.outline().wrapped(self.landscape.draw(self.outline(), rng, count))

    def draw_children(
        self, rng: np.random.Generator, places: NDArray[np.float64], excess: Tensor, layers: Any
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """A place for a child of each of ``places``, and whether it lies in the region."""
        outline = self.outline()
        moved = outline.unwrapped(places) + self.draw_offsets(rng, excess, layers)
        return outline.wrapped(moved), outline.covers(moved)

    def draw_offsets(
        self, rng: np.random.Generator, excess: Tensor, layers: Any
    ) -> NDArray[np.float64]:
        """From each parent, with this ``excess``, to a child in this layer, in coordinates."""
        angles, distances = self._polar(rng, excess, layers)
        offsets = np.stack([np.cos(angles), np.sin(angles)], 1) * distances[:, None]
        return offsets / self.outline().stretch

    def _polar(self, rng: np.random.Generator, excess: Tensor, layers: Any) -> tuple[Any, Any]:
        angles = 2 * np.pi * rng.random(len(excess))
        return angles, as_numpy(self.widths(excess)) * self.radius(rng, len(excess))

    def settle(self, ranges: Mapping[str, Any]) -> None:
        """Set a region that was left to the data, from the least and the greatest of each mark."""
        if self.region is None:
            self.region = [*ranges[self.x], *ranges[self.y]]

    def enclose(self, events: Data) -> None:
        """As `settle`, from the scored events."""
        own = events.outline if isinstance(events, Store) else events
        x, y = (as_numpy(mark_column(own, name)[own.scored]) for name in (self.x, self.y))
        if self.geographic:
            mistakes.require_latitudes(self.y, as_numpy(mark_column(own, self.y)))
        if isinstance(events, Store):
            self.settle(events.totals.ranges)
        if self.rounding is None and self.resolution is None and self.learn:
            self.rounding = find_rounding(np.stack([x, y], 1)[:100_000])
        if self.region is None:  # with all of the outermost cells
            box = regions.bounding_box(x, y, self.geographic) + np.tile([-0.5, 0.5], 2) * (
                self.rounding or 0
            )
            self.region = [*box[:2], *box[2:].clip(-90, 90)] if self.geographic else box
        if self.rounding and self.resolution is None:
            self.resolution = self.rounding * self.outline().stretch.prod() ** 0.5

    def start(self, events: Events, excess: Tensor) -> None:
        """Prepare for a fit. The width starts at the usual distance to the nearest recent event."""
        self.enclose(events)
        places, size = self.coordinates(events), self.outline().size
        self.landscape.start(self.outline(), as_numpy(places))
        if (self.background_at(places)[events.scored] == 0).any():
            raise ValueError("background is zero where an event lies. Give every cell some weight.")
        spots = self.project(places)[:100_000]
        if self.resolution is None and self.learn:
            self._allow_for_repeats(as_numpy(spots), as_numpy(places))
        apart = torch.stack([(spots - spots.roll(back, 0)).norm(dim=1) for back in range(1, 9)])
        nearest = apart.where(apart > 0, size.min().item() / 10).amin(0)
        least = LEAST_SCALE * (self.resolution or 0)
        self._scale.start(nearest.quantile(0.25).clamp(min=2 * least))
        self._scale.limits = (min(least, self.scale.item()), math.inf)
        spread = excess.std(correction=0)
        self._growth.start(0 * spread, scale=0.5 / spread if spread > 0 else 1 + spread)
        # Widths below the resolution all look alike, so nothing else would stop the growth.
        self._growth.steps = max(GROWTH_STEPS, abs(self._growth.raw.item())) if least else math.inf

    def _allow_for_repeats(self, spots: Any, places: Any) -> None:
        if found := find_repeats(spots):
            is_uniform = torch.is_tensor(self.background) and self.background.numel() == 1
            found.warn(places, self.geographic, is_uniform)
            self.resolution = found.resolution
            if is_uniform and found.are_addresses:
                self.background = found.background(spots, self.outline().size)

    def require_some(self, events: Events) -> None:
        """Raise unless the region holds an event in the window."""
        if not self.observed(events).num_scored and events.in_window.any():
            places = as_numpy(self.coordinates(events)[events.in_window])
            raise mistakes.empty_region(self.outline(), places)

    def extra_repr(self) -> str:
        region = self.region and mistakes.described(self.outline())
        return f"x={self.x!r}, y={self.y!r}, region={region}"

    def _of(self, places: Tensor, name: str, function: Callable[[Any], Any], *key: Any) -> Tensor:
        """``function`` of the places, in numpy. It is kept for as long as they are."""

        def build() -> Tensor:
            found = torch.from_numpy(function(as_numpy(places)))
            return found.to(places) if found.is_floating_point() else found.to(places.device)

        return with_tensor(places, name, (self.outline(), *key), build)

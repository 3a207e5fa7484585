"""What every spatial response shares: where an event's children fall.

Events are observed in a rectangle. A child that falls outside it is lost: it is not seen, and
triggers nothing. The likelihood counts exactly the part of each response that lies inside.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchhawkes.checks import Check, as_numpy, finite_array, finite_number, optional, require
from torchhawkes.data import Data, Events, Store
from torchhawkes.models.marks import mark_column
from torchhawkes.models.space.addresses import find_repeats
from torchhawkes.ops import Sources
from torchhawkes.parameters import Positive, Quantity
from torchhawkes.parts import Natural, Part

KM_PER_DEGREE = 111.195
EDGE_NODES = 48
LEAST_SCALE = 0.3  # of the resolution. Below it, the scale would no longer change the response.
EVENTS_AT_ONCE = 8192


optional_number = optional(finite_number)


def _region(name: str, value: Any) -> tuple[float, ...]:
    edges = tuple(finite_array(name, value).reshape(-1).tolist())
    if len(edges) != 4 or edges[0] >= edges[1] or edges[2] >= edges[3]:
        raise ValueError(f"region={edges} has no area. Give (x_min, x_max, y_min, y_max).")
    return edges


def _distance(name: str, value: Any) -> float:
    if (distance := finite_number(name, value)) < 0:
        raise ValueError(f"{name}={value} is a distance, and cannot be negative.")
    return distance


def _grid(name: str, value: Any) -> Tensor:
    grid = finite_array(name, [[1]] if value is None else value)
    require(name, grid, grid >= 0, "It cannot be negative.")
    if grid.ndim != 2 or not grid.any():
        raise ValueError("background must be a grid [nx, ny] that is not all zero.")
    return torch.from_numpy(grid / grid.mean())


class Space(Part, ABC):
    """A round density of a child's place about its parent's, the same for all types.

    A subclass gives that density as `sources`, and its mass up to a distance as `within`.

    Args:
        x, y: The marks that hold the coordinates.
        scale: The density's width, for an event at the impact's reference mark.
        growth: With an impact, the width is ``scale * exp(growth * (mark - reference))``.
        region: ``(x_min, x_max, y_min, y_max)``. None means the bounding box in the first fit.
        geographic: x and y are degrees of longitude and latitude. Distances are then in km, on a
            flat map that is true at the region's middle latitude.
        background: A grid ``[nx, ny]`` over the region, of the relative density of background
            events. By default they are uniform.
        learn: False holds the shape fixed. None as a value leaves it to the data.
        resolution: The distance within which places cannot be told apart, such as that between two
            addresses. The response is widened so that its peak is below that of a bell this wide.
            By default a fit chooses one, with a warning, if many events share their place. Zero
            takes the places as exact.
    """

    defining: ClassVar[tuple[str, ...]] = ("sources", "within")
    shortcuts: ClassVar[tuple[str, ...]] = ("radius",)
    checks: ClassVar[dict[str, Check]] = {
        "region": optional(_region),
        "background": _grid,
        "resolution": optional(_distance),
    }
    learn: bool
    scale = Natural()
    growth = Natural()

    def __init__(
        self,
        x: str = "x",
        y: str = "y",
        scale: float | None = None,
        growth: float | None = None,
        region: Any = None,
        geographic: bool = False,
        background: Any = None,
        learn: bool = True,
        resolution: float | None = None,
    ) -> None:
        super().__init__()
        self.x, self.y, self.geographic = str(x), str(y), bool(geographic)
        self._scale = Positive("scale", optional_number("scale", scale), 1.0, learn)
        self._growth = Quantity("growth", optional_number("growth", growth), 0.0, learn)
        self.region, self.background, self.resolution = region, background, resolution
        self.fix(learn=learn)
        if region is not None:
            self._corners()  # which checks the latitudes

    def bind(self, has_impact: bool) -> None:
        """Without an impact there is no mark to grow with."""
        if not has_impact and self.growth != 0:
            raise ValueError("growth needs a mark. Pass impact=th.marks.Exponential(...) too.")
        if self._growth.learn != (learns := self.learn and has_impact):
            self._growth = Quantity("growth", None if learns else 0.0, 0.0, learns)
        if not (self.is_built_in or self.is_surface):
            self._verify()

    @torch.enable_grad()
    def _verify(self) -> None:
        """The mass within a distance must grow as the density says."""
        squares = self.scale.new_tensor([0.01, 0.3, 1.1, 4.0]).requires_grad_()
        (slopes,) = torch.autograd.grad(self.within(squares).sum(), squares)
        own = self.sources(*[torch.ones_like(slopes)] * 2)
        if not torch.allclose(math.pi * own.formula(squares, 0, 0, own.parameters), slopes, 1e-4):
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

    def area(self) -> float:
        """The region's."""
        return self._size().prod().item()

    def coordinates(self, events: Events) -> Tensor:
        """``[N, 2]``, as given. Scored events must lie in the region; history need not."""

        def build() -> Tensor:
            places = torch.stack([mark_column(events, name) for name in (self.x, self.y)], 1)
            fix = f"That is outside region={self.region}. Widen it, or drop the event."
            for axis, name in enumerate((self.x, self.y)):
                values, (low, high) = as_numpy(places[:, axis]), self._corners()[:, axis].tolist()
                inside = (values >= low) & (values <= high) | ~as_numpy(events.scored)
                require(f"marks[{name!r}]", values, inside, fix)
            return places

        return events.remember("coordinates", (self.x, self.y, self.region), build)

    def project(self, places: Tensor) -> Tensor:
        """Coordinates as distances from the region's lowest corner."""
        return (places - self._corners()[0].to(places)) * self._stretch().to(places)

    def widths(self, excess: Tensor) -> Tensor:
        widths = self.scale * (self.growth * excess.to(self.scale)).exp()
        if not self.resolution:
            return widths
        sharpness = 2 * self.within(self.scale.new_tensor(1e-4)) / 1e-4  # a bell's is one
        return (widths.square() + sharpness * self.resolution**2).sqrt()

    def background_at(self, places: Tensor) -> Tensor:
        """The density of background events; zero outside the region."""
        size, cells = self._size().to(places), places.new_tensor(self.background.shape)
        shares = self.project(places) / size
        index = (shares * cells).minimum(cells - 1).clamp(min=0).long()
        density = self.background.to(places)[index[:, 0], index[:, 1]] / size.prod()
        return density * self.contains(places)

    def contains(self, places: Tensor) -> Tensor:
        low, high = self._corners().to(places)
        return ((places >= low) & (places <= high)).all(1)

    def inside(self, places: Tensor, widths: Tensor) -> Tensor:
        """``[N]``, the part of each event's response that falls in the region."""
        spots = self.project(places)
        chunks = list(zip(spots.split(EVENTS_AT_ONCE), widths.split(EVENTS_AT_ONCE), strict=True))
        again = functools.partial(checkpoint, self._inside, use_reentrant=False)
        return torch.cat([(again if len(chunks) > 1 else self._inside)(*chunk) for chunk in chunks])

    def _inside(self, spots: Tensor, widths: Tensor) -> Tensor:
        """The region is eight signed right triangles, from the event to a foot and a corner.

        On a triangle's far side, at height h, the point h sinh(v) from the foot is h cosh(v) away.
        """
        gaps = torch.stack([spots, self._size().to(spots) - spots], 2)  # [n, axis, side]
        heights, lengths = gaps[..., None], gaps.flip(1)[:, :, None]
        ends = (lengths / heights).nan_to_num().asinh().clamp(-30, 30)
        nodes, weights = map(spots.new_tensor, np.polynomial.legendre.leggauss(EDGE_NODES))
        stretch = (ends[..., None] * (nodes + 1) / 2).cosh()
        distances = (heights[..., None] * stretch).flatten(1).to(widths) / widths[:, None]
        angles = (ends[..., None] * weights / stretch).flatten(1).to(widths)
        return (self.within(distances.square()) * angles).sum(-1) / (4 * math.pi)

    def draw_background(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        grid, (low, high) = self.background.numpy(), self._corners().numpy()
        cells = np.unravel_index(
            rng.choice(grid.size, count, p=grid.ravel() / grid.sum()), grid.shape
        )
        return low + (np.stack(cells, 1) + rng.random((count, 2))) / grid.shape * (high - low)

    def draw_offsets(
        self, rng: np.random.Generator, excess: Tensor, layers: Any
    ) -> NDArray[np.float64]:
        """From each parent, with this ``excess``, to a child in this layer, in coordinates."""
        angles, distances = self._polar(rng, excess, layers)
        offsets = np.stack([np.cos(angles), np.sin(angles)], 1) * distances[:, None]
        return offsets / self._stretch().numpy()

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
        columns = {name: mark_column(own, name)[own.scored] for name in (self.x, self.y)}
        if self.region is None:
            self.settle(
                events.totals.ranges
                if isinstance(events, Store)
                else {n: x.aminmax() for n, x in columns.items()}
            )

    def start(self, events: Events, excess: Tensor) -> None:
        """Prepare for a fit. The width starts at the usual distance to the nearest recent event."""
        self.enclose(events)
        places = self.coordinates(events)
        if (self.background_at(places)[events.scored] == 0).any():
            raise ValueError("background is zero where an event lies. Give every cell some weight.")
        spots = self.project(places)[:100_000]
        if self.resolution is None and self.learn:
            self._allow_for_repeats(as_numpy(spots), as_numpy(places))
        apart = torch.stack([(spots - spots.roll(back, 0)).norm(dim=1) for back in range(1, 9)])
        nearest = apart.where(apart > 0, self._size().min().item() / 10).amin(0)
        least = LEAST_SCALE * (self.resolution or 0)
        self._scale.start(nearest.quantile(0.25).clamp(min=2 * least))
        self._scale.limits = (min(least, self.scale.item()), math.inf)
        spread = excess.std(correction=0)
        self._growth.start(0 * spread, scale=0.5 / spread if spread > 0 else 1 + spread)

    def _allow_for_repeats(self, spots: Any, places: Any) -> None:
        if found := find_repeats(spots):
            is_uniform = self.background.numel() == 1
            found.warn(places, self.geographic, is_uniform)
            self.resolution = found.resolution
            if is_uniform and found.are_addresses:
                self.background = found.background(spots, as_numpy(self._size()))

    def extra_repr(self) -> str:
        return f"x={self.x!r}, y={self.y!r}, region={self.region}"

    def _corners(self) -> Tensor:
        if self.region is None:
            raise ValueError("region is set by a fit. Give one, or call model.initialize(events).")
        if self.geographic and max(map(abs, self.region[2:])) > 90:
            raise ValueError(
                f"region={self.region} has latitudes past 90. x is longitude, y latitude."
            )
        return torch.tensor(self.region, dtype=torch.float64).view(2, 2).T

    def _stretch(self) -> Tensor:
        latitude = self._corners()[:, 1].mean().deg2rad()
        on_map = KM_PER_DEGREE * torch.stack([latitude.cos(), torch.ones_like(latitude)])
        return on_map if self.geographic else torch.ones_like(on_map)

    def _size(self) -> Tensor:
        return self._corners().diff(dim=0)[0] * self._stretch()

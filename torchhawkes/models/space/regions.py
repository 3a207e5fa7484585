"""The region in which events are observed: a rectangle or polygons, on a plane or on the globe."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, finite_array
from torchhawkes.models.space import geojson

KM_PER_DEGREE = 111.195
MAX_CORNERS = 10_000
Array = NDArray[Any]


def checked_region(name: str, value: Any) -> tuple[Any, ...]:
    """``(x_min, x_max, y_min, y_max)``, or else polygons of rings of corners, as tuples."""
    if geojson.is_geojson(value):
        value = geojson.polygons(value)
    value = as_numpy(value) if hasattr(value, "shape") else value
    depth, inner = 0, value
    while depth < 5 and _has_items(inner):
        depth, inner = depth + 1, next(iter(inner))
    if depth < 2 or (depth == 2 and len(value) < 3):
        if len(edges := tuple(finite_array(name, value).reshape(-1).tolist())) != 4:
            raise ValueError(
                f"region={edges[:8]} has no area. Give (x_min, x_max, y_min, y_max), or a "
                "polygon's corners [n, 2]."
            )
        return edges
    for _ in range(4 - depth):
        value = [value]
    polygons = [[finite_array(name, ring) for ring in rings] for rings in value]
    rings = [ring for own in polygons for ring in own]
    if not all(polygons) or any(ring.shape[1:] != (2,) or len(ring) < 3 for ring in rings):
        raise ValueError("region has a ring with no area. Give three or more corners, as [n, 2].")
    if (count := sum(map(len, rings))) > MAX_CORNERS:
        raise ValueError(
            f"region has {count:,} corners, and the limit is {MAX_CORNERS:,}. Simplify it, as with "
            "shapely's simplify."
        )
    return tuple(tuple(tuple(map(tuple, ring.tolist())) for ring in own) for own in polygons)


def bounding_box(x: Array, y: Array, geographic: bool) -> tuple[float, ...]:
    """Around these places. It crosses the date line where that makes it less than half as wide."""
    west, east = x.min(), x.max()
    if geographic and east - west > 180 and (gaps := np.diff(x := np.sort(x))).max() > 180:
        east, west = x[gaps.argmax() :][:2]
    return west, east, y.min(), y.max()


class Outline:
    """A region's geometry. Places are in coordinates, and spots are on its flat map.

    Attributes:
        low, high: The corners of its bounding box, with longitudes that run on past 180.
        stretch: The length of one unit of each coordinate.
        size, area: Of the bounding box, and of the region, on the map.
        rings: Its boundaries, in coordinates like ``low``, each with the inside on its left.
        shape: It as shapely's polygons in those coordinates, unless it is a rectangle.
    """

    def __init__(self, region: tuple[Any, ...], geographic: bool) -> None:
        self.geographic, self.shape = geographic, None
        if isinstance(region[0], tuple):
            given = np.concatenate([ring for rings in region for ring in rings])
            self._require_latitudes(given[:, 1])
            self.shape, self.rings = _joined(_unwrapped(region) if geographic else region)
        else:
            given = np.reshape(region, (2, 2)).T
            self._require_latitudes(given[:, 1])
            west, east, south, north = region
            east += 360 * (geographic and east < west and west - east > 180)
            if west >= east or south >= north:
                raise ValueError(f"region={region} has no area. Give (x_min, x_max, y_min, y_max).")
            self.rings = [
                np.array([[west, east, east, west, west], [south, south, north, north, south]]).T
            ]
        corners = np.concatenate(self.rings)
        self.low, self.high = corners.min(0), corners.max(0)
        self.middle = (self.low + self.high) / 2
        self.stretch = np.ones(2)
        if geographic:
            self.stretch = KM_PER_DEGREE * np.array([np.cos(np.deg2rad(self.middle[1])), 1])
        self.size = (self.high - self.low) * self.stretch
        self.area = float(self.shape.area * self.stretch.prod() if self.shape else self.size.prod())
        self._given_middle = 180.0 if given[:, 0].max() > 180 else 0.0

    @functools.cached_property
    def edges(self) -> Array:
        """``[E, 4]``, where each begins and ends on the map."""
        spots = [(ring - self.low) * self.stretch for ring in self.rings]
        edges = np.concatenate([np.hstack([own[:-1], own[1:]]) for own in spots])
        return edges[(edges[:, :2] != edges[:, 2:]).any(1)]

    def unwrapped(self, places: Array) -> Array:
        """With each longitude on the turn of the globe that is nearest to the region."""
        return _near(places, self.middle[0]) if self.geographic else places

    def wrapped(self, places: Array) -> Array:
        """With longitudes as the region was given: from -180 to 180, or else from 0 to 360."""
        return _near(places, self._given_middle) if self.geographic else places

    def project(self, places: Array) -> Array:
        """Their spots, counted from the lowest corner."""
        return (self.unwrapped(places) - self.low) * self.stretch

    def covers(self, places: Array) -> Array:
        """Whether each of these `unwrapped` places lies inside or on the boundary."""
        found = ((places >= self.low) & (places <= self.high)).all(1)
        if self.shape is not None:
            import shapely

            shapely.prepare(self.shape)
            found[found] = shapely.intersects_xy(self.shape, *places[found].T)
        return found

    def shares(self, x: Array, y: Array) -> Array:
        """The share of each cell that lies inside, for a grid with these `unwrapped` edges."""
        along = [
            np.diff(own.clip(*ends)) / np.diff(own)
            for own, *ends in zip((x, y), self.low, self.high, strict=True)
        ]
        if self.shape is None:
            return np.outer(*along)
        import shapely

        shapely.prepare(self.shape)
        cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:])
        found = shapely.contains(self.shape, cells).astype(float)
        is_cut = shapely.intersects(self.shape, cells) & (found == 0)
        inside = shapely.intersection(cells[is_cut], self.shape)
        found[is_cut] = shapely.area(inside) / shapely.area(cells[is_cut])
        return found

    def _require_latitudes(self, values: Array) -> None:
        if self.geographic and np.abs(values).max() > 90:
            raise ValueError(
                f"region has latitudes past 90, such as {values[np.abs(values).argmax()]:g}. They "
                "may be swapped with the longitudes: x is longitude, and y latitude."
            )


outline = functools.lru_cache(16)(Outline)


def _has_items(value: Any) -> bool:
    is_listed = hasattr(value, "__getitem__") and not isinstance(value, str | Mapping)
    return bool(is_listed and np.iterable(value) and list(itertools.islice(value, 1)))


def _near(places: Array, middle: float) -> Array:
    turns = np.round((places[:, :1] - middle) / 360) * (np.abs(places[:, :1] - middle) > 180)
    return places - turns * [360, 0]


def _unwrapped(polygons: Sequence[Any]) -> list[list[Array]]:
    """Edges take the short way around, and all rings lie on one turn of the globe."""
    found, middle = [], None
    for rings in polygons:
        found.append([np.array([*ring, ring[0]]) for ring in rings])
        for ring in found[-1]:
            steps = np.diff(ring[:, 0])
            turns = np.round(steps / 360) * ((np.abs(steps) > 180) & (np.abs(steps) < 360))
            ring[1:, 0] -= 360 * turns.cumsum() * (turns.sum() == 0)
            own = (ring[:, 0].min() + ring[:, 0].max()) / 2
            middle = own if middle is None else middle
            ring[:, 0] -= 360 * np.round((own - middle) / 360)
    return found


def _joined(polygons: Sequence[Any]) -> tuple[Any, list[Array]]:
    """Their union, and its rings."""
    import shapely

    parts = [shapely.Polygon(rings[0], rings[1:]) for rings in polygons]
    for part in parts:
        if not part.convex_hull.area:
            raise ValueError("region has no area, since its corners lie on a line. Check them.")
        if not part.is_valid:
            raise ValueError(
                f"region crosses itself or is otherwise no polygon "
                f"({shapely.is_valid_reason(part)}). List its corners in their order around it."
            )
    whole = shapely.orient_polygons(shapely.union_all(parts))
    return whole, list(map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(whole))))

"""The polygons in GeoJSON, as lists of rings."""

import itertools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

MAX_BYTES, MAX_DEPTH = 50_000_000, 8
_MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}


def is_geojson(value: Any) -> bool:
    """Whether ``value`` is a path, a mapping, or a geometry such as shapely's."""
    return isinstance(value, str | os.PathLike | Mapping) or hasattr(value, "__geo_interface__")


def polygons(value: Any) -> list[Any]:
    """Each polygon's rings, of which the first is its outside and the others are its holes."""
    if isinstance(value, str | os.PathLike):
        value = _read(Path(value).expanduser())
    try:
        found = _collected(getattr(value, "__geo_interface__", value), MAX_DEPTH)
    except (LookupError, TypeError) as error:
        raise ValueError(
            f"region is not valid GeoJSON ({error!r}). Give a Polygon or a MultiPolygon, or "
            "features that hold those."
        ) from None
    if not found:
        raise ValueError("region holds no polygon. Give GeoJSON with a Polygon or a MultiPolygon.")
    return found


def _read(path: Path) -> Any:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES // 10**6} MB")
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise ValueError(
            f"Cannot read the region in {path}: {error}. Give a GeoJSON file with a polygon."
        ) from None


def _collected(item: Any, depth: int) -> list[Any]:
    if (kind := item["type"]) in _MEMBERS and depth:
        return [own for member in item[_MEMBERS[kind]] for own in _collected(member, depth - 1)]
    if kind == "Feature" and depth:
        return _collected(item["geometry"], depth - 1)
    if kind not in ("Polygon", "MultiPolygon"):
        raise ValueError(
            f"region holds the type {str(kind)[:40]!r}. Keep only each Polygon and MultiPolygon."
        )
    found = [item["coordinates"]] if kind == "Polygon" else item["coordinates"]
    return [[_with_short_edges(ring) for ring in rings] for rings in found]


def _with_short_edges(ring: Any) -> list[Any]:
    """Halve each edge that spans over 180°, so that it is not taken to cross the date line.

    In GeoJSON an edge is straight in longitude and latitude (RFC 7946, section 3.1.1).
    """
    corners = [list(corner)[:2] for corner in ring]
    found = corners[:1]
    for before, after in itertools.pairwise(corners):
        if 180 < abs(after[0] - before[0]) < 360:
            found.append([(a + b) / 2 for a, b in zip(before, after, strict=True)])
        found.append(after)
    return found

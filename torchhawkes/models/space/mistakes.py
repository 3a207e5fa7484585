"""Errors for places that do not suit their region, with the likeliest cause."""

from typing import Any

import numpy as np

from torchhawkes.core.checks import require
from torchhawkes.models.space.regions import Array, Outline, bounding_box


def described(outline: Outline) -> str:
    """The region, in few words."""
    box = _box(np.stack([outline.low, outline.high], 1).ravel())
    return box if outline.shape is None else f"{box} with {len(outline.edges)} corners"


def require_latitudes(name: str, values: Array) -> None:
    fix = "That is no latitude. It may be swapped with x, which is the longitude."
    require(f"marks[{name!r}]", values, np.abs(values) <= 90, fix)


def require_inside(outline: Outline, names: tuple[str, str], places: Array, asked: Array) -> None:
    """Raise for the first of the ``asked`` places that lies outside."""
    is_fine = outline.covers(own := outline.unwrapped(places)) | ~asked
    if is_fine.all():
        return
    if asked.sum() > 1 and not is_fine[asked].any():
        raise empty_region(outline, places[asked])
    axis = int(outline.low[0] <= own[is_fine.argmin(), 0] <= outline.high[0])
    fix = (
        f"That event is outside region={described(outline)}.{_if_swapped(outline, places)} Widen "
        "it, or pass outside='history' to let such events trigger others unscored."
    )
    require(f"marks[{names[axis]!r}]", places[:, axis], is_fine, fix)


def empty_region(outline: Outline, places: Array) -> ValueError:
    box = bounding_box(places[:, 0], places[:, 1], outline.geographic)
    return ValueError(
        f"The region holds none of the {len(places):,} events in the window. It spans "
        f"{described(outline)}, and they lie outside it, in {_box(box)}."
        f"{_if_swapped(outline, places) or ' Check the region and its unit.'}"
    )


def _if_swapped(outline: Outline, places: Array) -> str:
    given, swapped = (outline.covers(outline.unwrapped(x)).sum() for x in (places, places[:, ::-1]))
    names = "longitude and latitude" if outline.geographic else "x and y"
    text = f" It holds {swapped:,} of the events if {names} are swapped, so check their order."
    return text if swapped > 2 * given else ""


def _box(edges: Any) -> str:
    return str(tuple(float(f"{edge:.8g}") for edge in edges))

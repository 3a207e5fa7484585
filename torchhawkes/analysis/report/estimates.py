"""A model's parameters as rows with the user's names, for the screen and for the report."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from torchhawkes.analysis.diagnostics.verdict.grading import WITHIN
from torchhawkes.analysis.inference.uncertainty import WEIGHTS, StandardErrors
from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Described, Free, Role, quantities
from torchhawkes.core.parts import Part
from torchhawkes.models import Hawkes

MAX_TYPES = 100  # for which any adjacency is listed as a matrix

UNITS: dict[float, str] = {-1: "per {}", 1: "{}s"}  # by the power of the unit of time


class Row(NamedTuple):
    """Each is text, and may be empty."""

    parameter: str
    estimate: str
    interval: str
    unit: str
    truth: str


@torch.no_grad()
def rows(
    model: Hawkes, most: int, errors: StandardErrors | None = None, truth: Hawkes | None = None
) -> list[Row]:
    """The ``most`` largest entries of each parameter, with 95% intervals if there are errors."""
    true, found = {} if truth is None else values(truth), []
    intervals = {} if errors is None else errors.intervals()
    owners: dict[Any, Part] = {
        x: own for own in model.modules() if isinstance(own, Part) for x in own.children()
    }
    for name, (part, own) in _described(model).items():
        is_curve = part.role is Role.WEIGHT and "level" in part.axes
        if part.role is Role.FACTOR or "edge" in part.axes or is_curve:
            continue  # the tables of edges, of groups and of R(t) show these
        if name == "baseline.rate" and model.baseline.has_roots:
            continue
        if name == WEIGHTS and model.adjacency.varies_by:
            continue  # which only sums up the weights
        if name == WEIGHTS and model.kernel.basis == "hats":  # shown by pair
            own, intervals = own.sum(-1, keepdims=True), {}
            true |= {name: true[name].sum(-1, keepdims=True)} if name in true else {}
        names = {
            "target": model.type_names,
            **(owners[part].entry_names() if part in owners else {}),
        }
        names = {
            axis: [x if x.isprintable() else repr(x) for x in own] for axis, own in names.items()
        }
        is_comparable = name in true and true[name].shape == own.shape
        for place in np.sort(np.argsort(-np.abs(own), axis=None)[:most]):
            index = np.unravel_index(place, own.shape)
            label = name + _label(part, index, own.shape, names)
            ends = (
                interval_text(errors, name, index, intervals[name])
                if errors and name in intervals
                else ""
            )
            beside = f"{true[name][index]:.5g}" if is_comparable else ""
            unit = UNITS.get(part.time, "").format(model.unit) if model.unit else ""
            found.append(Row(label, f"{own[index]:.5g}", ends, unit, beside))
        if own.size > most:
            found.append(Row(f"  and {own.size - most:,} smaller", "", "", "", ""))
    return found


def interval_text(
    errors: StandardErrors, name: str, index: tuple[Any, ...], ends: torch.Tensor
) -> str:
    """One entry's interval, from its parameter's ``ends``, or why it has none."""
    low, high = ends[:, *index]
    return f"none: {errors.causes[name][index]}" if low.isnan() else f"{low:.4g} to {high:.4g}"


def within_the_window(model: Hawkes) -> str:
    """What to add to a spectral radius if much of the kernel lies beyond the fitted events."""
    is_cut = model.spectral_radius() < WITHIN * model.spectral_radius(whole=True)
    return f" within lags of {model.longest_lag:.4g}" if is_cut else ""


def values(model: Hawkes) -> dict[str, Any]:
    """Every named parameter, as the model uses it."""
    return {name: own for name, (_, own) in _described(model).items()}


def _described(model: Hawkes) -> dict[str, tuple[Described, Any]]:
    """The rates and the weights come first, also if they are computed from other parameters."""
    first = {"baseline.rate": Free(model.baseline.rate).describe(Role.RATE, -1, "level target")}
    first = first if len(model.baseline.members()) == 1 else {}
    if model.num_types <= MAX_TYPES or not model.adjacency.offers("terms"):
        first[WEIGHTS] = Free(model.adjacency.values).describe(
            Role.WEIGHT, 0, "target source component"
        )
    used: dict[Described, Any] = {}  # a kernel's, after its family's limits
    for member, _ in model.kernel.runs():
        used |= zip(member.parts(), getattr(member, "shape", ()), strict=False)
    parts = {**first, **quantities(model), **first}.items()
    return {n: (x, as_numpy(used.get(x, x()))) for n, x in parts if x.role is not Role.NEUTRAL}


def _label(
    part: Described, index: tuple[Any, ...], shape: tuple[int, ...], names: dict[str, list[str]]
) -> str:
    words, axes = [], part.named_axes()
    for axis, dimension in axes.items():
        if axis == "target":
            ends = (names[axis][index[axes[end]]] for end in ("source", "target") if end in axes)
            words += [" -> ".join(ends)] * (len(names[axis]) > 1)
        elif axis in names:
            words.append(names[axis][index[dimension]])
        elif axis != "source" and (shape[dimension] > 1 or axis == "level"):
            words.append(f"{axis} {index[dimension]}")
    if not axes and math.prod(shape) > 1:
        words = list(map(str, index))
    return f" [{', '.join(words)}]" if words else ""

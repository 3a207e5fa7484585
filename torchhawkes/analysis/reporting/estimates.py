"""A model's parameters as rows with the user's names, for the screen and for the report."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchhawkes.analysis.uncertainty import StandardErrors
from torchhawkes.checks import as_numpy
from torchhawkes.kernels import RKHS, Parametric
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Dense
from torchhawkes.parameters import quantities

MAX_TYPES = 100  # for which any adjacency is listed as a matrix
RATES = ("rate", "decay")
LAGS = ("delay", "mean", "std", "offset", "rise", "fall", "scale")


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
    names = [name if name.isprintable() else repr(name) for name in model.type_names]
    for name, own in values(model).items():
        if name.startswith("adjacency") and name != "adjacency.values":
            continue  # the tables of edges and of groups show these
        if name == "adjacency.values" and isinstance(model.kernel, RKHS):  # shown by pair
            own, intervals = own.sum(-1, keepdims=True), {}
            true |= {name: true[name].sum(-1, keepdims=True)} if name in true else {}
        is_comparable = name in true and true[name].shape == own.shape
        for place in np.sort(np.argsort(-np.abs(own), axis=None)[:most]):
            index = np.unravel_index(place, own.shape)
            label = name + _label(name, index, own.shape, names)
            ends = intervals[name][(slice(None), *index)] if name in intervals else None
            beside = f"{true[name][index]:.5g}" if is_comparable else ""
            found.append(
                Row(
                    label, f"{own[index]:.5g}", interval_text(ends), _unit(name, model.unit), beside
                )
            )
        if own.size > most:
            found.append(Row(f"  and {own.size - most:,} smaller", "", "", "", ""))
    return found


def interval_text(ends: Any) -> str:
    if ends is None:
        return ""
    return "none: at a limit" if ends.isnan().any() else f"{ends[0]:.4g} to {ends[1]:.4g}"


def values(model: Hawkes) -> dict[str, Any]:
    """Every named parameter, as the model uses it."""
    found = {name: part() for name, part in quantities(model).items()}
    if model.surface is not None:  # whose own quantities are neutral
        found = {n: x for n, x in found.items() if not n.startswith(("impact", "space"))}
    for path, member in model.named_modules():
        if isinstance(member, Parametric):
            found.update(zip((f"{path}.{n}" for n in member.quantities), member.shape, strict=True))
    first = {"baseline.rate": model.baseline.rate}
    if isinstance(model.adjacency, Dense) or model.num_types <= MAX_TYPES:
        first["adjacency.values"] = model.adjacency.values
    return {name: as_numpy(value) for name, value in {**first, **found, **first}.items()}


def _unit(name: str, unit: str | None) -> str:
    part, *_, last = name.split(".")
    if not unit or part not in ("baseline", "kernel"):
        return ""
    return f"per {unit}" if last in RATES else f"{unit}s" if last in LAGS else ""


def _label(name: str, index: tuple[Any, ...], shape: tuple[int, ...], names: list[str]) -> str:
    words = []
    if name == "baseline.rate":
        words += [f"level {level}" for level in index[:-1]] + [names[index[-1]]] * (len(names) > 1)
    elif name == "baseline.coefficients":
        words += [names[index[0]]] * (len(names) > 1) + [f"covariate {index[1]}"] * (shape[1] > 1)
    elif shape:
        if len(names) > 1 and len(shape) == 3:
            words.append(f"{names[index[1]]} -> {names[index[0]]}")
        words += [f"component {index[-1]}"] * (shape[-1] > 1)
    return f" [{', '.join(words)}]" if words else ""

"""What tells one fit from another, so that no checkpoint is resumed by the wrong one."""

import hashlib
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import quantities
from torchhawkes.core.state import Stateful
from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty

# These may differ between a fit and its continuation.
LIMITS = ("max_iterations", "tolerance", "progress", "timeout", "checkpoint")
# Settings that older checkpoints lack. Those must still find as many entries as they noted.
UNCOUNTED = (
    ".endless",
    "impact.magnitudes",
    "space.outside",
    "space.tolerance",
    "space.rounding",
)
ROWS_AT_ONCE = 1 << 20

Identity = dict[str, dict[str, str]]


def require_same(saved: Identity, wanted: Identity, path: object) -> None:
    """An earlier release may have noted less of a fit. All that it noted must agree."""
    for key, own in wanted.items():
        for name, value in saved.get(key, {}).items():
            if own.get(name) != value:
                raise ValueError(
                    f"The checkpoint {path} belongs to another fit: for the {key}, {name} is "
                    f"{value} there and {own.get(name)} here. Remove it to start afresh, or name "
                    "another file."
                )


def settings(trainer: Any) -> dict[str, str]:
    found = {"kind": type(trainer).__name__}
    for name, value in vars(trainer).items():
        if name not in LIMITS:
            found |= described(name, value)
    return found


def described(name: str, value: Any) -> dict[str, str]:
    """A loss is described by its kind and by each of its own settings."""
    if isinstance(value, int | float | str | list | tuple | Penalty | None):
        return {name: str(value)}
    found = {name: type(value).__name__}
    if isinstance(value, Loss):
        public = ((n, x) for n, x in vars(value).items() if n[0] != "_" and n != "training")
        found |= {f"{name}.{n}": _digest(x) for n, x in public if not callable(x)}
    elif isinstance(value, torch.Tensor | np.ndarray):
        found[f"{name}'s values"] = _digest(value)
    return found


@torch.no_grad()
def subject(model: Any, data: Any) -> Identity:
    """The model, whatever its rounding, and all of the data."""
    parts = {name: type(part).__name__ for name, part in model.named_children()}
    parts |= {name: str(list(raw.shape)) for name, raw in model.named_parameters()}
    fixed = {n: q() for n, q in quantities(model).items() if not (q.learn or q.is_searched)}
    for path, own in model.named_modules():
        if isinstance(own, Stateful):
            held = {**own.settings(), **dict(own.named_buffers(recurse=False))}
            fixed |= {
                f"{path}.{n}".lstrip("."): x for n, x in held.items() if n not in own.variable
            }
    # The longest lag follows from the data.
    parts |= {name: _digest(x) for name, x in fixed.items() if not name.endswith("longest_lag")}
    parts["the number of entries"] = str(sum(not name.endswith(UNCOUNTED) for name in parts))
    return {"model": parts, "data": of_data(data)}


def of_data(data: Any) -> dict[str, str]:
    columns, events = data.named_columns(), getattr(data, "events", data)
    sizes = {"events": str(events.num_scored), "duration": f"{events.duration:.10g}"}
    sizes["counts"] = _digest(events.counts)
    if data.is_in_memory and "times" in columns:
        sizes["times"] = _digest(columns["times"])
    return sizes | {f"the checksum of its {name}": _checksum(x) for name, x in columns.items()}


def _checksum(values: Any) -> str:
    total = hashlib.sha256()
    for first in range(0, len(values), ROWS_AT_ONCE):
        total.update(
            np.ascontiguousarray(as_numpy(values[first : first + ROWS_AT_ONCE])).ravel().data
        )
    return total.hexdigest()[:16]


def _digest(values: Any) -> str:
    if not isinstance(values, torch.Tensor | np.ndarray | float):
        text = str(values)
        return text if len(text) < 100 else hashlib.sha256(text.encode()).hexdigest()[:16]
    flat = torch.as_tensor(values, dtype=torch.float64).detach().flatten().cpu()
    return f"{(flat @ torch.linspace(1, 2, len(flat), dtype=torch.float64)).item():.7g}"

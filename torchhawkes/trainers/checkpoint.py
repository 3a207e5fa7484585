"""Keeping a fit's state in a file, so that it can go on after an interruption."""

import dataclasses
import hashlib
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from numpy.typing import NDArray

from torchhawkes import files
from torchhawkes.checks import finite_number
from torchhawkes.data import Clicks, Counts, Store
from torchhawkes.losses.penalties import Penalty
from torchhawkes.packing import pack, unpack
from torchhawkes.parameters import quantities
from torchhawkes.state import Stateful

FORMAT_VERSION = 2
JOURNAL_BYTES = 1 << 28
# These may differ between a fit and its continuation.
LIMITS = ("max_iterations", "tolerance", "progress", "timeout", "checkpoint")

State = dict[str, Any]
Evaluation = tuple[float, NDArray[np.float64]]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file that `fit` keeps up to date, and resumes from if it exists already.

    Args:
        every: The least time between two writes, in seconds. Lightning writes after each epoch.
    """

    path: str | os.PathLike[str]
    every: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or Path(self.path).is_dir():
            raise ValueError(f"checkpoint={self.path!r} must be the path of a file.")
        if finite_number("every", self.every) < 0:
            raise ValueError(f"every={self.every} cannot be negative.")

    def author(self) -> str | None:
        """The kind of trainer that wrote the file, if there is one and it can be read."""
        try:
            return str(unpack(Path(self.path).read_bytes())["identity"]["trainer"]["kind"])
        except (OSError, safetensors.SafetensorError, ValueError, LookupError, TypeError):
            return None


class Saver:
    """One fit's use of a `Checkpoint`. With none, it finds nothing and writes nothing.

    Attributes:
        found: The state to resume from, if any.
    """

    def __init__(self, checkpoint: Checkpoint | None = None, identity: State | None = None) -> None:
        self.checkpoint, self.identity = checkpoint, identity or {}
        self.written = time.monotonic()
        self.found: State = {}
        if checkpoint is not None and Path(checkpoint.path).exists():
            self.found = self._read(Path(checkpoint.path))

    @classmethod
    def of(cls, trainer: Any, model: Any, data: Any) -> "Saver":
        """For a model that has been initialized."""
        if trainer.checkpoint is None:
            return cls()
        return cls(trainer.checkpoint, {"trainer": settings(trainer), **subject(model, data)})

    def __bool__(self) -> bool:
        return self.checkpoint is not None

    @property
    def is_due(self) -> bool:
        every = math.inf if self.checkpoint is None else self.checkpoint.every
        return time.monotonic() - self.written >= every

    def save(self, state: State) -> None:
        assert self.checkpoint is not None
        entry = {"version": FORMAT_VERSION, "identity": self.identity, "state": state}
        files.write_whole(self.checkpoint.path, pack(entry))
        self.written = time.monotonic()

    def _read(self, path: Path) -> State:
        try:
            entry = unpack(path.read_bytes())
            version, identity, state = entry["version"], dict(entry["identity"]), entry["state"]
        except (safetensors.SafetensorError, ValueError, LookupError, TypeError):
            raise ValueError(
                f"Cannot resume from {path}: it is damaged, or is not this trainer's checkpoint. "
                "Remove it, or name another file."
            ) from None
        try:
            files.require_version(version, FORMAT_VERSION)
        except ValueError as error:
            raise ValueError(f"Cannot resume from {path}: {error}") from None
        require_same(identity, self.identity, path)
        for holder in (state, state.get("setup", {})) if version == 1 else ():
            if "model" in holder:  # by module, beside settings that initializing settles again
                own = (
                    (f"{m}.{n}", x) for m, held in holder["model"].items() for n, x in held.items()
                )
                holder["model"] = {name: x for name, x in own if torch.is_tensor(x)}
        return dict(state)


class Journal:
    """The evaluations of one round of an optimiser.

    SciPy keeps its optimiser's state to itself. But given the same answers it asks the same
    questions, so playing them back rebuilds that state exactly, with no pass over the events.
    """

    def __init__(self, saver: Saver) -> None:
        self.saver, self.entries = saver, dict[str, Evaluation]()
        self.opening: State | None = None

    def longest_round(self, size: int) -> float:
        """In iterations, so that gradients of this ``size`` keep the file small."""
        return max(20, JOURNAL_BYTES // (16 * size)) if self.saver else math.inf

    def begin(self, state: Callable[[], State]) -> None:
        """Open a round, which can be run again from ``state()``."""
        if self.saver:
            self.entries, self.opening = self.saver.found.pop("journal", {}), state()

    def end(self) -> None:
        self.opening = None

    def recall(self, point: Any, kind: str = "") -> Evaluation | None:
        """The value and the gradient at ``point``, if this round has had them before."""
        known = None if self.opening is None else self.entries.get(_key(point, kind))
        return known and (known[0], known[1].copy())

    def keep(self, point: Any, found: Evaluation, kind: str = "") -> Evaluation:
        """Note an evaluation, and return it."""
        if self.opening is not None:
            self.entries[_key(point, kind)] = (found[0], found[1].copy())
            if self.saver.is_due:
                self.saver.save({**self.opening, "journal": self.entries})
        return found


def _key(point: Any, kind: str) -> str:
    return kind + hashlib.sha256(point.tobytes()).hexdigest()[:32]


def require_same(saved: State, wanted: State, path: object) -> None:
    """An earlier release may have noted less of a fit. All that it noted must agree."""
    for key, own in wanted.items():
        for name, value in saved.get(key, {}).items():
            if own.get(name) != value:
                raise ValueError(
                    f"The checkpoint {path} belongs to another fit: for the {key}, {name} is "
                    f"{value} there and {own.get(name)} here. Remove it to start afresh, or name "
                    "another file."
                )


def settings(trainer: Any) -> State:
    def plain(value: Any) -> str:
        is_simple = isinstance(value, int | float | str | list | tuple | Penalty | None)
        return str(value) if is_simple else type(value).__name__

    chosen = {name: plain(value) for name, value in vars(trainer).items() if name not in LIMITS}
    return {"kind": type(trainer).__name__, **chosen}


@torch.no_grad()
def subject(model: Any, data: Any) -> State:
    """What tells one model and one set of data from another, whatever the rounding."""
    parts = {name: type(part).__name__ for name, part in model.named_children()}
    parts |= {name: str(list(raw.shape)) for name, raw in model.named_parameters()}
    fixed = {n: q() for n, q in quantities(model).items() if not (q.learn or q.is_searched)}
    for path, own in model.named_modules():
        if isinstance(own, Stateful):
            held = {**own.settings(), **dict(own.named_buffers(recurse=False))}
            fixed |= {
                f"{path}.{n}".lstrip("."): x for n, x in held.items() if n not in own.variable
            }
    parts |= {name: _digest(values) for name, values in fixed.items()}
    parts["the number of entries"] = str(len(parts))
    events = data.middles if isinstance(data, Counts) else data
    events = data.events if isinstance(data, Clicks) else events
    sizes = {"events": str(events.num_scored), "duration": f"{events.duration:.10g}"}
    sizes |= {"counts": _digest(events.counts)}
    if not isinstance(events, Store):
        sizes["times"] = _digest(events.times)
    return {"model": parts, "data": sizes}


def _digest(values: Any) -> str:
    if not isinstance(values, torch.Tensor | np.ndarray | float):
        text = str(values)
        return text if len(text) < 100 else hashlib.sha256(text.encode()).hexdigest()[:16]
    flat = torch.as_tensor(values, dtype=torch.float64).detach().flatten().cpu()
    return f"{(flat @ torch.linspace(1, 2, len(flat), dtype=torch.float64)).item():.7g}"

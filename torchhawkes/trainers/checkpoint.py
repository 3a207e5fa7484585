"""Keeping a fit's state in a file, so that it can go on after an interruption.

The format: safetensors. The metadata key `torchhawkes` holds JSON: the version, what was being
fitted, and the state with any result, whose arrays are the tensors. The model is its
`state_dict()`, or in version 1 its tensors by module.

Lightning writes after each epoch, OGD and DMD between sequences, and Variational once it has chosen
among its starts. After a signal, Lightning waits two seconds for the epoch's end and then saves
within the epoch; several ranks always finish it. A neural model that stops within an epoch goes on
with another order of sequences.
"""

import contextlib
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

from torchhawkes.core.checks import as_numpy, finite_number
from torchhawkes.runtime import files, signals
from torchhawkes.runtime.packing import pack, unpack
from torchhawkes.trainers.fingerprints import described, require_same, settings, subject

FORMAT_VERSION = 2
JOURNAL_BYTES = 1 << 28

State = dict[str, Any]
Evaluation = tuple[float, NDArray[np.float64]]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A file that `fit` keeps up to date, and resumes from if it exists already.

    Pass one as the ``checkpoint`` of `fit`, to choose how often it is written.

    Args:
        path: The file.
        every: The least time between two writes, in seconds. Lightning writes after each epoch.
            SIGTERM and Ctrl-C make any trainer write before it stops.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(500)
        >>> th.fit(th.Hawkes(1), events, checkpoint=th.Checkpoint("state", every=60)).converged
        True
    """

    path: str | os.PathLike[str]
    every: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or Path(self.path).is_dir():
            raise ValueError(f"checkpoint={self.path!r} must be the path of a file.")
        if finite_number("every", self.every) < 0:
            raise ValueError(f"every={self.every} cannot be negative.")

    def owned(self) -> contextlib.AbstractContextManager[None]:
        """Refuse a second fit for as long as this one uses the file."""
        path = Path(self.path)
        refusal = f"Another fit is using the checkpoint {path}. Wait, or name another file."
        return files.owned(path.with_name(f".{path.name}.lock"), refusal)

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
        ending: How the fit ended, if it has.
    """

    def __init__(self, checkpoint: Checkpoint | None = None, identity: State | None = None) -> None:
        self.checkpoint, self.identity = checkpoint, identity or {}
        self.written = time.monotonic()
        self.found: State = {}
        if checkpoint is not None and Path(checkpoint.path).exists():
            self.found = self._read(Path(checkpoint.path))
        self.ending: State = self.found.pop("ending", {})

    @classmethod
    def of(cls, trainer: Any, model: Any, data: Any, whole: Any) -> "Saver":
        """For a ``model`` that has been initialized, which may be a part of a ``whole`` one."""
        if trainer.checkpoint is None:
            return cls()
        identity = {"trainer": settings(trainer), **subject(model, data)}
        for name, value in whole.settings().items() if whole is not model else ():
            if isinstance(value, int | float | str):
                identity["model"] |= described(f"its {name}", value)
        return cls(trainer.checkpoint, identity)

    def __bool__(self) -> bool:
        return self.checkpoint is not None

    @property
    def is_due(self) -> bool:
        if self.checkpoint is None:
            return False
        return signals.is_pending() or time.monotonic() - self.written >= self.checkpoint.every

    def save(self, state: State) -> None:
        assert self.checkpoint is not None
        entry = {"version": FORMAT_VERSION, "identity": self.identity, "state": state}
        files.write_whole(self.checkpoint.path, pack(entry, checked=True))
        self.written = time.monotonic()
        signals.honour()

    def end(self, ending: State) -> None:
        """Add the result. The last state stays, for a fit that goes on under other limits."""
        assert self.checkpoint is not None
        path = Path(self.checkpoint.path)
        self.save({**(self._read(path) if path.exists() else {}), "ending": ending})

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
            self.entries[_key(point, kind)] = (found[0], as_numpy(found[1]).copy())
            if self.saver.is_due:
                self.saver.save({**self.opening, "journal": self.entries})
        return found


def _key(point: Any, kind: str) -> str:
    return kind + hashlib.sha256(as_numpy(point).tobytes()).hexdigest()[:32]

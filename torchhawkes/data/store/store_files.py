"""The event store on disk: a folder of NumPy arrays, and ``store.json`` to describe them.

``times``, ``types`` and ``mark_0``, ``mark_1``, … have a row for each event, in the order of
`Events`. ``offsets``, ``starts`` and ``ends`` are as there. From version 2 on, ``store.json``
holds a checksum of itself and the arrays.

The format: A folder of NumPy arrays: `times`, `types` and `mark_0`, … by event, and `offsets`,
`starts` and `ends` by sequence. `store.json` holds the version, names, unit, origin and totals,
whether the windows were given, any given resolution, and a checksum. Version 1 lacks the last
three.
"""

import contextlib
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchhawkes.data.events import Events
from torchhawkes.data.totals import Ranges
from torchhawkes.runtime.files import TooNew, require_version

FORMAT_VERSION = 2
OBSERVED = ("start_was_given", "end_was_given", "given_resolution")  # as in `Events`
DESCRIPTION = "store.json"


class Columns(NamedTuple):
    """The arrays of `Events`, in memory or mapped.

    Attributes:
        outline: No events, with the names of the types and the marks, the unit and the origin.
    """

    times: NDArray[np.float64]
    types: NDArray[Any]
    marks: dict[str, NDArray[np.float64]]
    offsets: NDArray[np.int64]
    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    counts: NDArray[np.int64]
    ranges: Ranges
    outline: Events


def is_store(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and (Path(path).expanduser() / DESCRIPTION).is_file()


def outline(
    names: list[str], marks: Iterable[str], unit: Any, origin: Any, observed: Mapping[str, Any]
) -> Events:
    """No events. ``observed`` has values for any of `OBSERVED`."""
    empty = Events([], start=0.0, end=0.0, marks={name: [] for name in marks}, type_names=names)
    return empty.replace(
        unit=unit, origin=origin, **{n: observed[n] for n in OBSERVED if n in observed}
    )


def read(path: Path) -> Columns:
    """Map the arrays. Nothing in the files is run."""
    if not is_store(path):
        raise ValueError(f"{path} is no event store. Make one with torchhawkes convert.")
    try:
        return _mapped(path, json.loads((path / DESCRIPTION).read_bytes()))
    except TooNew as error:
        raise ValueError(f"Cannot open {path}: {error}") from None
    except (ValueError, LookupError, TypeError, OSError, EOFError) as error:
        raise ValueError(f"The store {path} is damaged ({error}). Convert it again.") from None


def _mapped(path: Path, entry: dict[str, Any]) -> Columns:
    require_version(entry["version"], FORMAT_VERSION)
    noted = entry.pop("checksum", None)
    if (noted or entry["version"] > 1) and noted != _checksum(path, entry):
        raise ValueError("its checksum does not match")

    def column(name: str, size: int, kind: Any) -> NDArray[Any]:
        values = np.load(path / f"{name}.npy", mmap_mode="r", allow_pickle=False)
        if values.shape != (size,) or not np.issubdtype(values.dtype, kind):
            raise ValueError(f"{name}.npy holds {list(values.shape)} of {values.dtype}")
        return np.asarray(values)

    size, count, origin = entry["num_events"], entry["num_sequences"], entry["origin"]
    found = Columns(
        column("times", size, np.float64),
        column("types", size, np.unsignedinteger),
        {name: column(f"mark_{n}", size, np.float64) for n, name in enumerate(entry["marks"])},
        column("offsets", count + 1, np.int64),
        column("starts", count, np.float64),
        column("ends", count, np.float64),
        np.array(entry["counts"], np.int64),
        {name: (float(low), float(high)) for name, (low, high) in entry["ranges"].items()},
        outline(
            entry["type_names"],
            entry["marks"],
            entry["unit"],
            origin and datetime.fromisoformat(origin),
            entry,
        ),
    )
    steps = np.diff(found.offsets, prepend=0, append=size)
    if steps[0] or steps[-1] or (steps < 0).any() or not (found.starts <= found.ends).all():
        raise ValueError("its sequences do not match its events")
    if found.counts.shape != (found.outline.num_types,):
        raise ValueError("its counts do not match its types")
    return found


def _checksum(folder: Path, entry: dict[str, Any]) -> str:
    """Of a description, and of the arrays that it describes."""
    total = hashlib.sha256(json.dumps(entry).encode())
    marks = (f"mark_{n}" for n in range(len(entry["marks"])))
    for name in ("times", "types", *marks, "offsets", "starts", "ends"):
        with (folder / f"{name}.npy").open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


@contextlib.contextmanager
def new_folder(path: Path, overwrite: bool) -> Iterator[Path]:
    """A folder to write in, which takes the place of ``path`` only once it is whole."""
    if path.exists() and not (overwrite and is_store(path)):
        fix = ", or overwrite=True" if is_store(path) else ""
        raise ValueError(f"{path} exists already. Pass another path{fix}.")
    partial, old = (path.with_name(f".{path.name}.{uuid.uuid4().hex}") for _ in range(2))
    try:
        partial.mkdir(parents=True)
        yield partial
        if path.exists():
            path.rename(old)
        partial.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error}. Choose another path.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def write(
    folder: Path, blocks: Iterable[Mapping[str, NDArray[Any]]], size: int, names: Events
) -> None:
    """The columns with a row for each event, from ``blocks`` of them that are in order."""
    kinds = {"times": np.dtype("<f8"), "types": np.min_scalar_type(names.num_types - 1)}
    kinds |= {f"mark_{n}": kinds["times"] for n in range(len(names.marks))}
    with contextlib.ExitStack() as stack:
        files = {name: stack.enter_context((folder / f"{name}.npy").open("wb")) for name in kinds}
        for name, file in files.items():
            header = {"descr": kinds[name].str, "fortran_order": False, "shape": (size,)}
            np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            for name, file in files.items():
                file.write(np.ascontiguousarray(block[name], kinds[name]).data)


def describe(
    folder: Path, windows: Mapping[str, NDArray[Any]], counts: Any, ranges: Ranges, names: Events
) -> None:
    """The rest of a store. ``windows`` holds the offsets, the starts and the ends."""
    for name, values in windows.items():
        np.save(folder / f"{name}.npy", values)
    entry = {
        "version": FORMAT_VERSION,
        "num_events": int(windows["offsets"][-1]),
        "num_sequences": len(windows["starts"]),
        "type_names": names.type_names,
        "counts": counts.tolist(),
        "marks": list(names.marks),
        "ranges": ranges,
        "unit": names.unit,
        "origin": names.origin and names.origin.isoformat(),
        **{name: getattr(names, name) for name in OBSERVED},
    }
    entry["checksum"] = _checksum(folder, entry)
    (folder / DESCRIPTION).write_text(json.dumps(entry, indent=2))

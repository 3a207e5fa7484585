"""EasyTPP's files: pickles, which are read without running them, and JSON."""

import io
import json
import numbers
import os
import pickle
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.core.checks import require
from torchhawkes.data.columns import encode_types, label_column, number_column
from torchhawkes.data.events import Events
from torchhawkes.data.readers import pickles

SPLITS = ("train", "dev", "test")
TIME, GAP, TYPE = "time_since_start", "time_since_last_event", "type_event"
MAX_EVENTS_PER_BYTE = 1  # a pickle can name one list again and again


def read_easytpp(path: str | os.PathLike[str], split: str | None = None) -> Events:
    """Read a data set in the format of EasyTPP.

    A pickle that names any class or function, other than NumPy's plain numbers, is refused before
    that runs.

    Args:
        path: A pickle, JSON or JSON Lines; or a folder with such a file named after the split.
        split: ``"train"``, ``"dev"`` or ``"test"``. A file with only one does not need it.

    Returns:
        The sequences in the file's order, each observed from its first event to its last.

    Example:
        >>> import json
        >>> record = {"dim_process": 2, "time_since_start": [0.0, 1.5], "type_event": [1, 0]}
        >>> with open("train.json", "w") as file:
        ...     json.dump([record], file)
        >>> th.read_easytpp("train.json").types.tolist()
        [1, 0]
    """
    if split not in (None, *SPLITS):
        raise ValueError(f"split={split!r} is not known. Use one of {', '.join(SPLITS)}.")
    path = Path(path).expanduser()
    path = _file_in(path, split) if path.is_dir() else path
    try:
        data = path.read_bytes()
        sequences, num_types = _sequences(_parse(data), split)
        return _events(sequences, num_types, MAX_EVENTS_PER_BYTE * len(data))
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def columns_of(sequence: Any, name: str) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The times and types of a list of events, or of a record with a list in each field."""
    if isinstance(sequence, list | tuple) and all(isinstance(e, Mapping) for e in sequence):
        keys = [key for key in (TIME, GAP, TYPE) if not sequence or key in sequence[0]]
        sequence = {key: [event.get(key) for event in sequence] for key in keys}
    if not isinstance(sequence, Mapping) or TYPE not in sequence or not {TIME, GAP} & set(sequence):
        raise ValueError(f"{name} is not in EasyTPP's layout. It needs {TIME} and {TYPE}.")
    key = TIME if TIME in sequence else GAP
    for field in (key, TYPE):
        values = sequence[field]
        if isinstance(values, list | tuple) and any(isinstance(v, list | tuple) for v in values):
            raise ValueError(f"{field} of {name} holds lists. Give one number for each event.")
    times = number_column(f"{key} of {name}", sequence[key])
    times = times if key == TIME else times.cumsum()
    fix = "It is before the event above. Sort the sequence."
    require(f"the time of {name}", times, np.diff(times, prepend=-np.inf) >= 0, fix)
    types = label_column(f"{TYPE} of {name}", sequence[TYPE], len(times))
    valid = types >= 0 if types.dtype.kind == "i" else np.zeros(len(types), bool)
    require(f"{TYPE} of {name}", types, valid, "Types must be whole numbers from 0.")
    return times, types


def _warn_of_other_gaps(sequences: Sequence[Any], times: Sequence[NDArray[np.float64]]) -> None:
    """Warn once if any sequence's gaps disagree with its ``times``, beyond their rounding."""
    found = (_other_gap(*pair) for pair in zip(sequences, times, strict=True))
    if wrong := [(number, words) for number, words in enumerate(found) if words]:
        warnings.warn(
            f"In {len(wrong)} of {len(times)} sequences, {GAP} disagrees with {TIME}. In sequence "
            f"{wrong[0][0]}, {wrong[0][1]}. The times are used. To use the gaps, remove {TIME}.",
            stacklevel=4,
        )


def _other_gap(sequence: Any, times: NDArray[np.float64]) -> str:
    is_record = isinstance(sequence, Mapping)
    given = sequence.get(GAP) if is_record else [event.get(GAP) for event in sequence]
    # The gaps are not used beside the times, so a file may leave them out, or blank.
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(times):
        return ""
    gaps = np.array([x if isinstance(x, numbers.Real) else np.nan for x in given[1:]], np.float64)
    true = np.diff(times)
    allowed = 1e-6 * np.abs(times[1:]) + 0.01 * true.sum() / max(1, len(true))
    for n in np.flatnonzero(np.abs(gaps - true) > allowed)[:1]:
        return f"event {n + 1} has a gap of {gaps[n]:g}, and comes {true[n]:g} after the one before"
    return ""


def _file_in(folder: Path, split: str | None) -> Path:
    if split is None:
        raise ValueError(f"{folder} is a folder. Say which file with split='train', say.")
    names = [split, *(["validation", "valid", "val"] if split == "dev" else [])]
    files = [folder / f"{name}.{kind}" for name in names for kind in ("pkl", "json", "jsonl")]
    if found := [file for file in files if file.is_file()]:
        return found[0]
    raise ValueError(f"{folder} has no {split}.pkl or {split}.json. Check the path.")


def _parse(data: bytes) -> Any:
    try:
        text = data.decode(json.detect_encoding(data)).lstrip("\ufeff")
    except UnicodeDecodeError:
        text = ""
    if not data.strip():
        raise ValueError("it is empty.")
    is_pickle = data[:1] == pickle.PROTO or (data[:1] in b"(}]c" and data.rstrip()[-1:] == b".")
    if is_pickle:
        return pickles.load_plain(io.BytesIO(data), len(data))
    if text.lstrip()[:1] not in ("[", "{"):
        raise ValueError("it is no pickle, and no JSON in Unicode. For a table, use read_events.")
    values, decoder, place = [], json.JSONDecoder(), 0
    try:
        while (place := json.decoder.WHITESPACE.match(text, place).end()) < len(text):  # type: ignore[attr-defined]
            value, place = decoder.raw_decode(text, place)
            values.append(value)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"its JSON is damaged: {error}.") from None
    return values[0] if len(values) == 1 else values


def _sequences(content: Any, split: str | None) -> tuple[list[Any], Any]:
    """The split's sequences, and the number of types if the file gives it."""
    if isinstance(content, dict) and TYPE not in content:
        filled = [name for name in SPLITS if isinstance(content.get(name), list) and content[name]]
        if not filled:
            raise ValueError(f"it has no list of sequences under any of {', '.join(SPLITS)}.")
        if split not in filled and (split or len(filled) > 1):
            raise ValueError(f"it holds {', '.join(filled)}. Pass one of those as split.")
        return content[split or filled[0]], content.get("dim_process")
    records = [content] if isinstance(content, dict) else content
    if not isinstance(records, list) or not records:
        raise ValueError("it holds no sequences.")
    counts = [r["dim_process"] for r in records if isinstance(r, dict) and "dim_process" in r]
    if any(count != counts[0] for count in counts):
        raise ValueError("its sequences differ in dim_process. Give all the same number of types.")
    return records, counts[0] if counts else None


def _events(sequences: list[Any], num_types: Any, limit: int) -> Events:
    columns, total = [], 0
    for number, sequence in enumerate(sequences):
        times, types = columns_of(sequence, f"sequence {number}")
        if isinstance(num_types, int):
            fix = f"With dim_process={num_types} it must be below that."
            require(f"{TYPE} of sequence {number}", types, types < num_types, fix)
        if (total := total + len(times)) > limit:
            raise ValueError("it holds more events than bytes, by repeating its sequences.")
        columns.append((times, types))
    _warn_of_other_gaps(sequences, [own for own, _ in columns])
    times, types = map(np.concatenate, zip(*columns, strict=True))
    types, names = encode_types(types, len(types), num_types, None)
    windows = np.array([own[[0, -1]] if len(own) else [0.0, 0.0] for own, _ in columns])
    return Events([], end=0.0, type_names=names).replace(
        times=torch.from_numpy(times),
        types=torch.from_numpy(types),
        offsets=torch.tensor([0, *(len(own) for own, _ in columns)]).cumsum(0),
        starts=torch.from_numpy(windows[:, 0].copy()),
        ends=torch.from_numpy(windows[:, 1].copy()),
        start_was_given=True,  # by the format, which scores from the first event to the last
        end_was_given=len(columns) > 1,
    )

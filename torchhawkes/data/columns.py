"""Loose columns of times, types and sequence labels, turned into clean arrays."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchhawkes.core.checks import as_numpy, finite_array, require, whole_number
from torchhawkes.core.gradients import require_no_gradient

MAX_TYPES = 1_000_000


def column(name: str, values: Any, length: int | None = None) -> NDArray[Any]:
    """``values`` as a one-dimensional array, of ``length`` entries if that is given."""
    try:
        array = as_numpy(values)
    except ValueError:  # ragged
        array = None
    if array is None or array.ndim != 1 or (array.size and np.ndim(array[0])):
        raise ValueError(
            f"{name} must be one flat column. For a list of times per type use "
            "Events.from_lists; for several sequences use Events.concat."
        )
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has {len(array)} entries for {length} times. Give one per event.")
    return array


def number_column(name: str, values: Any, length: int | None = None) -> NDArray[np.float64]:
    """A column of finite numbers."""
    require_no_gradient(name, values)
    return finite_array(name, column(name, values, length))


def sequence_column(name: str, values: Any, count: int) -> NDArray[np.float64]:
    """A covariate's finite number for each of ``count`` sequences."""
    if len(found := number_column(f"covariates[{name!r}]", values)) != count:
        raise ValueError(
            f"covariates[{name!r}] has {len(found)} entries. Give one for each of the {count} "
            "sequences."
        )
    return found


def encode_marks(marks: Any, length: int) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Each mark as numbers, and for those that are text, the labels that their numbers index."""
    found, categories = {}, {}
    for name, values in marks.items():
        words = f"marks[{name!r}]"
        require_no_gradient(words, values)
        array = column(words, values, length)
        if length and array.dtype.kind in "UO" and not _is_number(array[0]):
            labels, array = np.unique(label_column(words, values, length), return_inverse=True)
            categories[name] = labels.tolist()
        found[name] = finite_array(words, array)
    return found, categories


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    except TypeError:  # a missing value, which the check of numbers names
        pass
    return True


def label_column(name: str, values: Any, length: int) -> NDArray[Any]:
    """A column of labels with none missing: all int64, or all text."""
    # NumPy would turn a NaN in a list of strings into the label "nan".
    is_mixed_list = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
    array = column(name, np.array(values, dtype=object) if is_mixed_list else values, length)
    if array.dtype.kind == "O":
        is_text = np.array([isinstance(value, str) for value in array], dtype=bool)
        if is_text.any():
            require(name, array, is_text, "Give every event a label, all text or all integers.")
            return array.astype(str)
        is_number = np.array([isinstance(value, numbers.Real) for value in array], dtype=bool)
        require(name, array, is_number, "Give every event a label.")
        array = np.array(array.tolist())
    if array.dtype.kind in "US":
        return array.astype(str)
    if array.dtype.kind not in "iub":
        array = finite_array(name, array)
        is_whole = (array == np.round(array)) & (np.abs(array) < 2**53)
        require(name, array, is_whole, "Use whole numbers or text.")
    return array.astype(np.int64)


def encode_types(
    types: Any, length: int, num_types: int | None, names: Sequence[str] | None
) -> tuple[NDArray[np.int64], list[str]]:
    """Each event's type as an index, and the name of each index."""
    labels = np.zeros(length, np.int64) if types is None else label_column("types", types, length)
    if names is not None:
        names = [str(name) for name in names]
        if len(set(names)) != len(names) or not names:
            raise ValueError(f"type_names={names} must list each type exactly once.")
    if labels.dtype.kind == "U":
        found, indices = np.unique(labels, return_inverse=True)
        names = found.tolist() if names is None else names
        lookup = {name: index for index, name in enumerate(names)}
        indices = np.array([lookup.get(name, -1) for name in found], np.int64)[indices]
        require("types", labels, indices >= 0, "Add it to type_names.")
        labels = indices
    if num_types is None:
        num_types = len(names) if names else int(labels.max(initial=0)) + 1
    num_types = whole_number("num_types", num_types)
    if num_types > MAX_TYPES:
        raise ValueError(
            f"{num_types} types are past the limit of {MAX_TYPES}. Integer types count from 0; "
            "if they are identifiers, pass them as strings."
        )
    if names is not None and len(names) != num_types:
        raise ValueError(
            f"num_types={num_types}, but {len(names)} types have names. Leave num_types out, "
            "and list every type in type_names."
        )
    in_range = (labels >= 0) & (labels < num_types)
    require("types", labels, in_range, f"With num_types={num_types} it must be 0..{num_types - 1}.")
    return labels, default_names(num_types) if names is None else list(names)


def default_names(num_types: int) -> list[str]:
    """The names of types that were given as indices."""
    return [str(index) for index in range(num_types)]

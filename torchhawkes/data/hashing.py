"""The hash that gives a feature's value its slot. Saved models need it never to change."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from torchhawkes.data.fork_safety import fork_safe

_VALUES_AT_ONCE = 1 << 16


def as_text(values: Any) -> pl.Series:
    """A category as it is hashed: 3, 3.0 and "3" are the same, and a missing one is empty."""
    if not isinstance(values, pl.Series):
        array = np.asarray(values, None if hasattr(values, "dtype") else object)
        if array.dtype == object:
            array = [None if x is None or x != x else str(x) for x in array]  # type: ignore[assignment]
        values = pl.Series(array)
    text = (values.fill_nan(None) if values.dtype.is_float() else values).cast(pl.String)
    return (
        text.str.strip_chars().str.normalize("NFC").str.replace(r"^(-?\d+)\.0$", "$1").fill_null("")
    )


@fork_safe
def slots(name: str, values: Any, bits: int) -> NDArray[np.int32]:
    """The slot of ``name=value``, for each value."""
    values = values if isinstance(values, pl.Series) else _as_series(values)
    distinct = values.unique()
    keys = f"{str(name).casefold()}=" + as_text(distinct)
    parts = [_hashes(keys.slice(n, _VALUES_AT_ONCE)) for n in range(0, len(keys), _VALUES_AT_ONCE)]
    found = (np.concatenate([np.empty(0, np.uint64), *parts]) >> np.uint64(64 - bits)).astype(
        np.int32
    )
    return values.replace_strict(distinct, pl.Series(found), return_dtype=pl.Int32).to_numpy()


def magnitudes(numbers: pl.Series) -> pl.Series:
    """Numbers as categories: their signs and their powers of √2. Small whole ones stay apart."""
    size = (2 * numbers.abs().log(2) + 1e-9).floor().clip(-999, 999) + 1000
    return (numbers.sign() * size).cast(pl.Int32)


def _as_series(values: Any) -> pl.Series:
    array = np.asarray(values) if hasattr(values, "dtype") else None
    return pl.Series(array) if array is not None and array.dtype.kind in "iu" else as_text(values)


def _hashes(keys: pl.Series) -> NDArray[np.uint64]:
    """Each byte times a random number for its place, summed and then scrambled."""
    lengths = keys.str.len_bytes().to_numpy().astype(np.int64)
    data = np.frombuffer(keys.str.join("")[0].encode(), np.uint8)
    starts = lengths.cumsum() - lengths
    factors = scrambled(np.arange(1, lengths.max() + 1, dtype=np.uint64))
    places = np.arange(len(data)) - np.repeat(starts, lengths)
    return scrambled(np.add.reduceat(factors[places] * data, starts))


def scrambled(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's output function."""
    bits = bits * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))

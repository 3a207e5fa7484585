"""Data frames, and the files that polars reads as such: Parquet, Arrow and Feather."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from torchhawkes.data.readers.tables import Table
from torchhawkes.data.readers.text.decoding import MAX_UNPACKED, require_within_limit

PARQUET, ARROW, ARROW_STREAM, OLD_FEATHER = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff", b"FEA1"
MAGIC = (PARQUET, ARROW, ARROW_STREAM, OLD_FEATHER)
_ROW_BYTES = 100  # to size a piece


def from_file(path: Path, head: bytes, size: int) -> Iterator[Table]:
    if head.startswith(OLD_FEATHER):
        raise ValueError(f"{path} is in Feather's first version. Save it again, with version=2.")
    if head.startswith(ARROW_STREAM):  # which has no index to read a part by
        whole = pl.read_ipc_stream(path.read_bytes()).lazy()
    else:
        scan = pl.scan_parquet if head.startswith(PARQUET) else pl.scan_ipc
        whole = scan(path.resolve(), glob=False)
    height = whole.select(pl.len()).collect().item()
    if size < 0 and 8 * height > MAX_UNPACKED:
        raise ValueError(f"{path} has {height:,} rows, past the limit for memory. Use convert.")
    if not head.startswith(PARQUET):
        require_within_limit(path, 8 * height, path.stat().st_size)
    step = max(1, height if size < 0 else size // _ROW_BYTES)
    layout = "Parquet" if head.startswith(PARQUET) else "Arrow"
    for first in range(0, height, step):
        yield Table.whole(str(path), whole.slice(first, step).collect(), first, layout=layout)


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if isinstance(frame, Mapping):
        return pl.DataFrame(dict(frame), strict=False)
    if not hasattr(frame, "reset_index"):
        if hasattr(frame, "__arrow_c_stream__"):
            return pl.DataFrame(frame)
        raise ValueError(f"A {type(frame).__name__} is no table. Pass a path or a data frame.")
    columns = dict(frame.items())
    if frame.index.nlevels == 1 and frame.index.name not in (None, *columns):
        columns[frame.index.name] = frame.index.to_series()
    return pl.DataFrame({str(name): _from_pandas(column) for name, column in columns.items()})


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion would need pyarrow."""
    if zone := getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    if column.dtype.kind == "M" and column.dt.unit == "s":
        column = column.dt.as_unit("ms")
    if (values := column.to_numpy()).dtype.kind in "biufM":
        return pl.Series(values).dt.replace_time_zone("UTC") if zone else pl.Series(values)
    strings = column.astype(object).map(str).to_numpy(object, copy=True)
    strings[column.isna().to_numpy()] = None
    return pl.Series(strings.tolist(), dtype=pl.String)

"""NumPy's and MATLAB's files, as plain arrays, lists and dicts. Nothing in them is run."""

import math
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchhawkes.data.readers.text.decoding import require_within_limit

_NUMPY = b"\x93NUMPY"
_PACKED, _PIECE = 15, 1 << 20  # MATLAB's tag of a compressed variable


def loaded(path: Path, head: bytes) -> tuple[str, Any] | None:
    """The kind of file and its content, or None if it is of neither kind."""
    is_matlab = head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")
    is_old = path.suffix.lower() == ".mat" and b"\0\0" in (head[:2], head[2:4])  # it has no mark
    if is_matlab or is_old:
        return "a MATLAB file", _matlab(path, head)
    try:
        if head.startswith(_NUMPY):
            with path.open("rb") as file:
                return "a NumPy array", _array(path, file, path.stat().st_size)
        if head.startswith(b"PK\x03\x04") and b".npy" in head[:300]:
            return "NumPy arrays", _archive(path)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is cut short or damaged ({error}). Get it again.") from None
    return None


def _array(path: Path, file: IO[bytes], size: int) -> Any:
    try:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, kind = read(file)
        if not kind.hasobject:
            if math.prod(max(1, n) for n in shape) * max(1, kind.itemsize) > size:
                raise ValueError(f"it is too short for the shape {list(shape)}")
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    except Exception as error:  # its header is a Python literal, which can fail in many ways
        raise ValueError(f"{path} is cut short or damaged ({error}). Get it again.") from None
    raise ValueError(
        f"{path} holds Python objects, and loading those could run code. Save plain arrays: for a "
        "list of times for each type, numpy.savez(path, *lists)."
    )


def _archive(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        members = [own for own in archive.infolist() if own.filename.endswith(".npy")]
        require_within_limit(path, sum(own.file_size for own in members), path.stat().st_size)
        return {
            own.filename[:-4]: _array(path, archive.open(own), own.file_size) for own in members
        }


def _matlab(path: Path, head: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    if head.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{path} is in MATLAB's version 7.3. Save it with save(..., '-v7').")
    if head.startswith(b"MATLAB"):
        _require_small(path, "<" if head[126:128] == b"IM" else ">")
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            found = loadmat(file, simplify_cells=True)
    except Exception as error:  # a damaged file fails in any of its parsers
        raise ValueError(f"{path} is cut short or damaged ({error}). Get it again.") from None
    if any(type(own).__name__ == "MatlabOpaque" for own in found.values()):
        raise ValueError(
            f"{path} holds a table, a datetime or a string, which only MATLAB can open. Save plain "
            "arrays, with datenum for dates, or use writetable."
        )
    return {name: own for name, own in found.items() if not name.startswith("__")}


def _require_small(path: Path, order: str) -> None:
    """Unpack each variable once, only to count its bytes."""
    total, size = 0, path.stat().st_size
    with path.open("rb") as file:
        file.seek(128)
        while len(tag := file.read(8)) == 8:
            (kind, length), unpacker = struct.unpack(f"{order}II", tag), zlib.decompressobj()
            data = file.read(min(length, size))
            try:
                while kind == _PACKED and (piece := unpacker.decompress(data, _PIECE)):
                    data, total = unpacker.unconsumed_tail, total + len(piece)
                    require_within_limit(path, total, size)
            except zlib.error:  # which the reader will report
                return

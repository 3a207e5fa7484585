"""Files where Lightning may keep them: at a path, or at any URL that fsspec knows."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from torchhawkes.runtime import files

Place = str | os.PathLike[str]


def _resolved(place: Place) -> tuple[Any, str]:
    try:
        return url_to_fs(os.fspath(place))
    except ImportError as error:
        raise ValueError(f"Cannot reach {place}: {error}") from None


def exists(place: Place) -> bool:
    system, path = _resolved(place)
    return bool(system.exists(path))


def read(place: Place) -> bytes:
    system, path = _resolved(place)
    return bytes(system.cat_file(path))


def write(place: Place, data: bytes) -> None:
    """On a local disk, an interruption leaves either the old file or the new one."""
    system, path = _resolved(place)
    if isinstance(system, LocalFileSystem):
        files.write_whole(path, data)
    else:
        system.makedirs(system._parent(path), exist_ok=True)
        system.pipe_file(path, data)


def remove(place: Place) -> None:
    system, path = _resolved(place)
    if system.exists(path):
        system.rm_file(path)


@contextlib.contextmanager
def staged(place: Place) -> Iterator[Path]:
    """A local folder, whose files are in the folder ``place`` afterwards."""
    system, path = _resolved(place)
    if isinstance(system, LocalFileSystem):
        yield Path(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
        for own in Path(folder).iterdir():
            write(f"{place}/{own.name}", own.read_bytes())

"""What every stored format shares: whole writes, and versions."""

import os
import uuid
from pathlib import Path


class TooNew(ValueError):
    """A file comes from a later release."""


def require_version(version: int, newest: int, subject: str = "it") -> None:
    if version > newest:
        raise TooNew(
            f"{subject} has format version {version}, and this release reads up to {newest}. "
            "Upgrade torchhawkes."
        )


def write_whole(path: str | os.PathLike[str], data: bytes) -> None:
    """Write ``data`` so that an interruption leaves either the old file or the new one."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None
    finally:
        if partial.exists():
            partial.unlink()

"""What every stored format shares: whole writes, one writer at a time, and versions."""

import contextlib
import errno
import os
import uuid
import warnings
from collections.abc import Iterator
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
        raise _unwritable(path, error) from None
    finally:
        if partial.exists():
            partial.unlink()


def remove_partial(folder: Path) -> None:
    """What `write_whole` left there when it was killed. Only the folder's owner may call this."""
    for own in folder.glob(".*." + "[0-9a-f]" * 32):
        if own.is_file():
            own.unlink(missing_ok=True)


def is_leader() -> bool:
    """False in the further processes of a fit that has several."""
    return all(
        os.environ.get(name, "0") == "0"
        for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


@contextlib.contextmanager
def owned(lock: Path, refusal: str) -> Iterator[None]:
    """Hold the file ``lock``, or raise. The system frees it if the process dies."""
    import filelock

    with contextlib.ExitStack() as outer, contextlib.ExitStack() as stack:
        if is_leader() and not lock.parent.exists():
            outer.callback(_remove, lock.parent)
        while is_leader():
            try:
                lock.parent.mkdir(parents=True, exist_ok=True)
                lock.touch()
                before = lock.stat().st_ino
                stack.enter_context(filelock.FileLock(lock, timeout=0))
                if lock.stat().st_ino == before:  # else its last owner has just removed it
                    stack.callback(_remove, lock)
                    break
            except filelock.Timeout:
                raise ValueError(refusal) from None
            except FileNotFoundError as error:
                if not lock.parent.is_dir():
                    raise _unwritable(lock.parent, error) from None
            except (NotImplementedError, OSError) as error:
                if getattr(error, "errno", errno.ENOLCK) not in (errno.ENOLCK, errno.ENOTSUP):
                    raise _unwritable(lock.parent, error) from None
                warnings.warn(f"{lock.parent} cannot be locked. Run one fit there.", stacklevel=3)
                break
            stack.close()
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # a folder is in use, or Windows keeps a file that is open
        path.rmdir() if path.is_dir() else path.unlink()


def _unwritable(path: Path, error: Exception) -> ValueError:
    is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    fix = "What was saved before is intact. Free some space, and run it again"
    reason = getattr(error, "strerror", error)
    return ValueError(
        f"Cannot write {path}: {reason}. {fix if is_full else 'Choose another path'}."
    )

"""Reading a pickle of plain data, without running anything that it names."""

import pickle
import re
import struct
from typing import IO, Any

import numpy as np


def load_plain(file: IO[bytes], size: int) -> Any:
    """Lists, dicts, numbers and text. NumPy's numbers come back as Python's."""
    from tqdm.auto import tqdm

    shown = {"desc": "Reading", "total": size, "delay": 2, "leave": False, "disable": None}
    try:
        with tqdm.wrapattr(file, "read", **shown) as watched:
            return _PlainUnpickler(watched, encoding="latin-1").load()
    except _Refused:
        raise
    except (
        *(pickle.UnpicklingError, struct.error, EOFError, ValueError, TypeError),
        *(LookupError, AttributeError, MemoryError, OverflowError, RecursionError),
    ):
        raise ValueError("the pickle is damaged or cut short. Fetch or save it again.") from None


class _Refused(ValueError):
    def __init__(self, name: str) -> None:
        super().__init__(
            f"the pickle holds {name[:80]!r}, which is not plain data, so it was not run. Save "
            "lists, dicts and numbers only, or JSON."
        )


class _NumberType:
    """Stands in for ``numpy.dtype``, so that no NumPy object is built from a file's state."""

    def __init__(self, code: str, *flags: Any) -> None:
        if not re.fullmatch(r"[fiub][1248]", code):
            raise _Refused(f"numpy.dtype({code})")
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = (">" if state[1] == ">" else "<") + self.code


def _number(kind: _NumberType, data: bytes | str) -> Any:
    return np.frombuffer(_bytes(data), kind.code).item()


def _bytes(data: bytes | str, encoding: str = "") -> bytes:
    return data.encode("latin-1") if isinstance(data, str) else data


# The one written in Python, because in the other a damaged index can ask for gigabytes.
class _PlainUnpickler(pickle._Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # New lambdas, since a pickle can set the attributes of whatever it is given.
        full = f"{module}.{name}".replace("._core.", ".core.")
        if full == "numpy.dtype":
            return lambda *arguments: _NumberType(*arguments)
        if full == "numpy.core.multiarray.scalar":
            return lambda *arguments: _number(*arguments)
        if full == "_codecs.encode":
            return lambda *arguments: _bytes(*arguments)
        raise _Refused(f"{module}.{name}")

"""A file's content as UTF-8 lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from charset_normalizer import from_bytes

from torchhawkes.data.readers.text.workbooks import Sheet, as_text

MAX_UNPACKED = 8 * 2**30
MAX_RATIO, RATIO_FROM = 200, 64 * 2**20  # real tables shrink some ten times
_PIECE = 2**24
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# Left to choose freely, the library takes short Western files for Chinese. Only the wide encodings
# put a zero byte in each digit and line end.
NARROW, WIDE = ["utf_8", "cp1252"], ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


def blocks(path: Path, encoding: str | None, sheet: Sheet, size: int) -> Iterator[bytes]:
    """Runs of whole rows, of about ``size`` bytes each, or with -1 all in one."""
    try:
        with contextlib.ExitStack() as stack:
            pieces = _unpacked(path, stack, sheet, size)
            rest = b""
            for piece in _as_utf8(path, pieces, encoding):
                if size < 0:
                    yield _one_line_end(piece)
                    continue
                data = rest + piece
                cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                cut *= data.count(b'"', 0, cut) % 2 == 0  # not inside quotes
                rest = data[cut:]
                if cut:
                    yield _one_line_end(data[:cut])
            if rest:
                yield _one_line_end(rest)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if reason := getattr(error, "strerror", None):
            raise ValueError(f"Cannot read {path}: {reason}. Check the path.") from None
        raise ValueError(f"{path} is cut short or damaged ({error}). Get it again.") from None


def _one_line_end(data: bytes) -> bytes:
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _unpacked(path: Path, stack: contextlib.ExitStack, sheet: Sheet, size: int) -> Iterator[bytes]:
    file = stack.enter_context(path.open("rb"))
    magic, packed = file.peek(8)[:8], path.stat().st_size
    inner: IO[bytes] | None = next(
        (o(file) for m, o in _PACKED.items() if magic.startswith(m)), None
    )
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or a locked workbook. Save it as .xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
        require_within_limit(path, sum(member.file_size for member in members), packed)
        if "xl/workbook.xml" in archive.namelist():
            return iter([as_text(path, file, sheet)])
        if len(members) != 1 or members[0].flag_bits & 1:
            raise ValueError(f"{path} holds {len(members)} files, or is locked. Unpack it.")
        inner = archive.open(members[0])
    if inner is None:
        return iter(lambda: file.read(size), b"")

    def pieces(stream: IO[bytes]) -> Iterator[bytes]:
        while piece := stream.read(_PIECE if size < 0 else size):
            require_within_limit(path, stream.tell(), packed)
            yield piece

    stack.enter_context(inner)
    return iter([b"".join(pieces(inner))]) if size < 0 else pieces(inner)


def require_within_limit(path: Path, unpacked: int, packed: int) -> None:
    if unpacked > min(MAX_UNPACKED, max(RATIO_FROM, MAX_RATIO * packed)):
        raise ValueError(
            f"{path} unpacks to more than {MAX_RATIO} times its size or {MAX_UNPACKED >> 30} GiB, "
            "which is the limit. If you trust it, unpack it yourself."
        )


def _as_utf8(path: Path, pieces: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    """The first piece that is not plain ASCII decides the encoding."""
    decoder, line = None, 1
    for piece, following in itertools.pairwise(itertools.chain(pieces, [b""])):
        if encoding or not piece.isascii() or b"\0" in piece:
            try:
                encoding = encoding or _encoding_of(path, piece, bool(following))
                decoder = decoder or codecs.getincrementaldecoder(encoding)()
                piece = decoder.decode(piece, not following).removeprefix("\ufeff").encode()
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding={encoding!r} is not known. Use 'cp1252', say."
                ) from None
            except UnicodeDecodeError as error:
                line += piece.count(b"\n", 0, error.start)
                raise ValueError(
                    f"{path}, line {line}: this is not {encoding} text. Check the file, or pass "
                    "another encoding."
                ) from None
            if b"\0" in piece:
                raise ValueError(f"{path} is no table. Save it as CSV, Parquet, JSON or .xlsx.")
        yield piece
        line += piece.count(b"\n") if following else 0


def _encoding_of(path: Path, piece: bytes, is_cut: bool) -> str:
    known = WIDE if piece.count(0) > piece.count(b"\n") else NARROW
    if is_cut:  # within a character, perhaps
        piece = piece[: len(piece) // 4 * 4 if known is WIDE else piece.rfind(b"\n")]
    # A wrong reading turns characters into longer ones. The library's own ranking is for prose.
    matches = from_bytes(piece, threshold=math.inf, cp_isolation=known, preemptive_behaviour=False)
    if (found := min(matches, key=lambda own: len(str(own).encode()), default=None)) is None:
        raise ValueError(f"{path} is no table, or needs its encoding. Save it as CSV in UTF-8.")
    if (
        found.encoding == "cp1252"
    ):  # code pages cannot be told apart, but agree on numbers and dates
        warnings.warn(
            f"{path} is not UTF-8, and was read as Windows-1252. If names look wrong, pass "
            "encoding='cp1251', say.",
            stacklevel=2,
        )
    return found.encoding

"""Sorting more rows than memory holds, by sequence and time."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 21  # rows
SAMPLES_IN_BLOCK = 64

Block = NDArray[Any]


class Rows:
    """A file of records, among whose fields are ``sequences`` and ``times``."""

    def __init__(self, path: Path, fields: list[tuple[str, str]]) -> None:
        self.path, self.kind, self.size = path, np.dtype(fields), 0
        self.samples: list[Block] = []
        self.is_sorted = True

    def append(self, block: Block) -> None:
        with self.path.open("ab") as file:
            file.write(block.data)
        self.size += len(block)

    def change(self, function: Callable[[Block], Block]) -> None:
        """Rewrite each block. This is also where their order is noted, so call it once."""
        rng, last = np.random.default_rng(0), np.empty(0, complex)
        with self.path.open("r+b") as file:
            for block in self._blocks():
                file.write((block := function(block)).data)
                keys = np.append(last, _keys(block))
                self.is_sorted &= bool((keys[1:] >= keys[:-1]).all())
                self.samples.append(rng.choice(keys, SAMPLES_IN_BLOCK))
                last = keys[-1:]

    def in_order(self) -> Iterator[Block]:
        """Sorted blocks. Rows are dealt into buckets of a block or so, which are sorted in turn."""
        if self.is_sorted:
            yield from self._blocks()
            return
        edges = np.sort(np.concatenate(self.samples))[SAMPLES_IN_BLOCK::SAMPLES_IN_BLOCK]
        sizes = np.zeros(len(edges) + 1, np.int64)
        for block in self._blocks():
            sizes += np.bincount(np.searchsorted(edges, _keys(block)), minlength=len(sizes))
        places, dealt = sizes.cumsum() - sizes, self.path.with_suffix(".dealt")
        with dealt.open("w+b") as file:
            for block in self._blocks():
                buckets = np.searchsorted(edges, _keys(block))
                order = np.argsort(buckets.astype(np.min_scalar_type(len(sizes))), kind="stable")
                cuts = np.bincount(buckets, minlength=len(sizes)).cumsum()[:-1]
                for bucket, rows in enumerate(np.split(block[order], cuts)):
                    file.seek(places[bucket] * self.kind.itemsize)
                    file.write(rows.data)
                    places[bucket] += len(rows)
            file.seek(0)
            for size in sizes[sizes > 0]:
                block = np.frombuffer(file.read(size * self.kind.itemsize), self.kind)
                yield block[np.lexsort((block["times"], block["sequences"]))]
        dealt.unlink()

    def _blocks(self) -> Iterator[Block]:
        for first in range(0, self.size, BLOCK):
            count = min(BLOCK, self.size - first)
            yield np.fromfile(self.path, self.kind, count, offset=first * self.kind.itemsize)


def _keys(block: Block) -> NDArray[np.complex128]:
    """NumPy orders complex numbers by their real part, and then by the other."""
    keys = np.empty(len(block), complex)
    keys.real, keys.imag = block["sequences"], block["times"]
    return keys

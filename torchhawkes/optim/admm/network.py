"""Messages between neighbours, over torch.distributed or within one process."""

import atexit
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchhawkes.core.checks import WorkerLost
from torchhawkes.optim import Vector
from torchhawkes.optim.admm.topologies import Edges, Topology
from torchhawkes.runtime.packing import pack, unpack

Merge = Callable[[Any, Any], Any]


class Network:
    """All the workers in this process, so that nothing needs sending.

    Attributes:
        own: The ranks of the workers in this process.
        sent: The bytes that it has sent.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology, self.own, self.sent = topology, list(range(topology.workers)), 0

    def share(self, points: dict[int, Vector], from_left: bool) -> None:
        """Bring the neighbours' ``points`` up to date, for those on one side."""

    def combine(self, values: list[Any], merge: Merge) -> Any:
        """All the workers' values merged, from those of `own`. Every process gets the same."""
        return functools.reduce(merge, values)

    def agree(self, task: Callable[[], Any]) -> list[Any]:
        """What ``task`` gives in each process. If it refuses in one, it does in all."""
        return [task()]


class Processes(Network):
    """One worker in each process. Totals travel along a spanning tree, so also by neighbours."""

    def __init__(self, topology: Topology, device: torch.device, timeout: float) -> None:
        super().__init__(topology)
        self.rank, self.timeout = dist.get_rank(), timeout
        self.own = [self.rank]
        self.device = device if dist.get_backend() == "nccl" else torch.device("cpu")

    def share(self, points: dict[int, Vector], from_left: bool) -> None:
        # Everyone takes the edges in the same order, so no two wait for each other.
        for other in self.topology.neighbours[self.rank]:
            if self.topology.is_left[self.rank] == from_left:
                self._send(torch.from_numpy(points[self.rank]), other)
            else:
                points[other] = self._receive(len(points[self.rank]), torch.float64, other).numpy()

    def combine(self, values: list[Any], merge: Merge) -> Any:
        children, parent = self.topology.children[self.rank], self.topology.parents.get(self.rank)
        theirs = (unpack(self._receive_bytes(child)) for child in children)
        data = pack(functools.reduce(merge, theirs, unpack(pack(values[0]))))
        if parent is not None:
            self._send_bytes(data, parent)
            data = self._receive_bytes(parent)
        for child in children:
            self._send_bytes(data, child)
        return unpack(data)

    def agree(self, task: Callable[[], Any]) -> list[Any]:
        try:
            own = [self.rank, task(), None]
        except ValueError as error:
            own = [self.rank, None, str(error)]
        found = sorted(self.combine([[own]], list.__add__), key=lambda entry: entry[0])
        for rank, _, refusal in found:
            if refusal is not None:
                raise ValueError(f"Worker {rank}: {refusal}")
        return [value for _, value, _ in found]

    def _send_bytes(self, data: bytes, other: int) -> None:
        self._send(torch.tensor([len(data)]), other)
        self._send(torch.from_numpy(np.frombuffer(data, np.uint8).copy()), other)

    def _receive_bytes(self, other: int) -> bytes:
        size = int(self._receive(1, torch.int64, other))
        return self._receive(size, torch.uint8, other).numpy().tobytes()

    def _send(self, values: Tensor, other: int) -> None:
        self.sent += values.nbytes
        with self._watching(other):
            self._wait(dist.isend(values.to(self.device), other))

    def _receive(self, size: int, dtype: torch.dtype, other: int) -> Tensor:
        values = torch.empty(size, dtype=dtype, device=self.device)
        with self._watching(other):
            self._wait(dist.irecv(values, other))
        return values.cpu()

    def _wait(self, request: Any) -> None:
        request.wait(timedelta(seconds=self.timeout))

    @contextlib.contextmanager
    def _watching(self, other: int) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            _leave()  # which passes the news on
            raise WorkerLost(
                f"Worker {self.rank} lost worker {other}: it has ended, or was silent for "
                f"timeout={self.timeout:g} seconds. Start all of them again; with a checkpoint "
                "they resume."
            ) from error


def connect(
    kind: str | Edges, workers: int | None, device: torch.device, timeout: float
) -> Network:
    """To the other processes if there are any. Else ``workers`` share this one."""
    is_started = dist.is_available() and dist.is_initialized()
    size = dist.get_world_size() if is_started else int(os.environ.get("WORLD_SIZE", 1))
    if size == 1:
        return Network(Topology(kind, workers or 1))
    if workers not in (None, size):
        raise ValueError(f"workers={workers}, but {size} processes were started. Leave it out.")
    topology = Topology(kind, size)
    if not is_started:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        try:
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=timedelta(seconds=max(timeout, 120)))
        except RuntimeError as error:
            raise WorkerLost(f"The {size} workers did not all meet: {error}") from error
        atexit.register(_leave)
    return Processes(topology, device, timeout)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()

"""What the Triton programs would ask of a GPU, from its compiler and from the interpreter."""

import collections
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchhawkes as th
from benchmarks import processes
from benchmarks.timing import Row
from tests.ops import races

TARGETS = ("sm_80", "sm_90", "gfx942")
EVENTS, TYPES = 4096, 10


def resources() -> list[Row]:
    """For each program, the most that any of its variants in the tests needs."""
    found: dict[str, dict[str, list[Any]]] = collections.defaultdict(dict)
    for target in TARGETS:
        command = [sys.executable, "-m", "tests.ops.ahead_of_time", target]
        lines = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)
        for name, *_, usage in map(json.loads, lines.splitlines()):
            found[name].setdefault(target, []).append(usage)

    def most(own: dict[str, list[Any]], what: str) -> str:
        return " / ".join(f"{max(usage[what] for usage in own[key]):,}" for key in TARGETS)

    columns = {"Registers": "registers", "Spilled bytes": "spilled", "Shared bytes": "shared"}
    return [
        {"Program": f"`{name}`", "Variants": len(own[TARGETS[0]])}
        | {title: most(own, what) for title, what in columns.items()}
        for name, own in sorted(found.items())
    ]


def traffic() -> list[Row]:
    """Bytes for each event in a loss with its gradients: all accesses, and distinct addresses."""
    os.environ.update(TRITON_INTERPRET="1")
    moved: dict[str, Any] = collections.defaultdict(lambda: np.zeros(2))

    def count(name: str, tensors: list[torch.Tensor], *accesses: Any) -> None:
        for own in accesses:
            moved[name] += [races.widths(x, tensors).sum() for x in (own, np.unique(own))]

    dense = processes.exponential(TYPES)
    events = processes.simulate(dense, EVENTS)
    gaussian = th.Hawkes(TYPES, th.kernels.Gaussian(1.0, 0.3))
    ring = th.adjacency.Sparse([(i, (i + step) % TYPES) for i in range(TYPES) for step in (0, 1)])
    shapes = [(257, 16), (256, 16, 4), (256, 4)]
    rates = [torch.ones(8, *shape, requires_grad=True) for shape in shapes]
    times = torch.arange(1.0, 257).double().expand(8, -1)
    cases = {
        "Exponential NLL": (lambda: dense(events), len(events)),
        "Sparse NLL, two edges into a type": (
            lambda: th.Hawkes(TYPES, adjacency=ring)(events),
            len(events),
        ),
        "Gaussian NLL": (lambda: gaussian(events), len(events)),
        "Stratified LSE, for each sample": (
            lambda: th.losses.StratifiedLSE(samples=EVENTS)(gaussian, events),
            EVENTS,
        ),
        "Stratified NLL, for each sample": (
            lambda: th.losses.StratifiedNLL(samples=EVENTS // 4)(gaussian, events),
            EVENTS // 4,
        ),
        "Neural layer, D = 16, K = 4, float32": (
            lambda: th.functional.log_likelihood(times, times.long() % 16, *rates).sum(),
            times.numel(),
        ),
    }
    races.record(setattr, count)
    os.environ.update(TORCHHAWKES_BACKEND="triton")
    rows: list[Row] = []
    for work, (loss, size) in cases.items():
        moved.clear()
        loss().backward()
        asked, distinct = sum(moved.values()) / size
        programs = ", ".join(f"`{name}`" for name in moved)
        rows.append(
            {"Work": work, "Programs": programs, "Asked": f"{asked:,.0f}"}
            | {"Distinct": f"{distinct:,.0f}"}
        )
    return rows

"""What the Triton programs ask of a GPU's registers and shared memory, from its compiler."""

import collections
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.timing import Row

TARGETS = ("sm_80", "sm_90", "gfx942")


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

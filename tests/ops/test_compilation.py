import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import torchhawkes.trainers  # noqa: F401 - which registers every formula
from torchhawkes.ops import formulas

# Read on import, since the examples in the docstrings register formulas of their own.
FORMULAS = {
    own.function.__name__
    for own in formulas._REGISTRY.values()
    if own.name.startswith("torchhawkes.")
}


@pytest.mark.parametrize(
    "target",
    [
        pytest.param("sm_80 widest", marks=pytest.mark.slow),
        *(pytest.param(name, marks=pytest.mark.long) for name in ("sm_80", "sm_90", "gfx942")),
    ],
)
def test_every_triton_program_compiles_within_the_registers(target):
    pytest.importorskip("triton")
    run = subprocess.run(
        [sys.executable, "-m", "tests.ops.ahead_of_time", *target.split()],
        env={name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    reports = [json.loads(line) for line in run.stdout.splitlines()]
    programs = {
        *((name, None) for name in ("summarise_chunks", "sweep_chunks", "sum_logs")),
        *((name, None) for name in ("hash_lanes", "share_draws", "draw", "look_up", "sum_strata")),
        ("gather_events", None),
        ("carry_states", None),
        ("multiply_tiles", None),
        ("sum_edges", None),
        ("walk_channels", None),
        ("walk_gaps", None),
        ("walk_gaps_back", None),
    }
    programs |= set(itertools.product(["sum_sampled", "sum_window", "sum_boxes"], [False, True]))
    assert {(name, backward) for name, _, backward, *_ in reports} == programs
    folded = {name for name in FORMULAS if name[0].isupper()}  # whose one program does it all
    for backward in (False, True):
        found = {name for report in reports if report[2] is backward for name in report[1]}
        assert found == {None, *FORMULAS} - folded
    assert folded <= {name for report in reports for name in report[1]}
    assert min(report[3] for report in reports) > 1000
    # The widest tiles of these two fill all 255 registers, and put some numbers in memory. A sweep
    # that spills in one warp is faster than one that does not in several.
    allowed = {"sum_logs": 128, "sweep_chunks": 1280}
    assert [own for own in reports if own[4]["spilled"] > allowed.get(own[0], 0)] == []

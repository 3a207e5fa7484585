import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

FORMULAS = ["fading", "fading_overlap", "bell", "bell_tail", "bell_overlap"]


@pytest.mark.parametrize("target", ["sm_80", "sm_90", "gfx942"])
def test_every_triton_program_compiles(target):
    pytest.importorskip("triton")
    run = subprocess.run(
        [sys.executable, "-m", "tests.ops.ahead_of_time", target],
        env={name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]
    reports = [json.loads(line) for line in run.stdout.splitlines()]
    expected = {("summarise_spans", None, None), ("draw", None, None)}
    for backward in (False, True):
        expected.add(("sweep_spans", None, backward))
        expected.update(("sum_sampled", formula, backward) for formula in FORMULAS)
        expected.update(("sum_window", f, backward) for f in FORMULAS if f != "fading_overlap")
    assert {tuple(report[:3]) for report in reports} == expected
    assert min(report[3] for report in reports) > 1000

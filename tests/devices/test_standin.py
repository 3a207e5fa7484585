import subprocess
import sys
from pathlib import Path

import pytest
import torch

FOLDER = Path(__file__).parent

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests use the real GPU"),
]


def run_apart(name, folder):
    """The tests of that file, in a process of their own."""
    pytest.importorskip("torch._C._acc", reason="this torch has no devices in Python")
    command = ["-m", "pytest", "-q", "--tb=short", f"--basetemp={folder}", FOLDER / name]
    run = subprocess.run(
        [sys.executable, *command], cwd=FOLDER.parents[1], capture_output=True, text=True
    )
    return run.returncode, run.stdout[-6000:] + run.stderr[-2000:]


def test_everything_on_the_stand_in_device(tmp_path):
    status, output = run_apart("on_standin.py", tmp_path)
    assert status == 0, output

import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent

pytestmark = pytest.mark.slow


def run_apart(name, folder):
    """The tests of that file, in a process of their own."""
    pytest.importorskip("torch._C._acc", reason="this torch has no devices in Python")
    command = ["-m", "pytest", "-q", "--tb=short", f"--basetemp={folder}", FOLDER / name]
    run = subprocess.run(
        [sys.executable, *command], cwd=FOLDER.parents[1], capture_output=True, text=True
    )
    return run.returncode, run.stdout[-6000:] + run.stderr[-2000:]


def test_whole_jobs_on_a_device(tmp_path):
    status, output = run_apart("whole_jobs.py", tmp_path)
    assert status == 0, output

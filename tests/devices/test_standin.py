import subprocess
import sys
from pathlib import Path

import pytest
import torch

FOLDER = Path(__file__).parent


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests use the real GPU")
@pytest.mark.parametrize("name", ["on_standin.py", "counted.py"])
def test_everything_on_the_stand_in_device(name, tmp_path):
    pytest.importorskip("torch._C._acc", reason="this torch has no devices in Python")
    command = [
        "-m",
        "pytest",
        "-q",
        "--tb=short",
        f"--basetemp={tmp_path}",
        FOLDER / name,
    ]
    run = subprocess.run(
        [sys.executable, *command], cwd=FOLDER.parents[1], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]

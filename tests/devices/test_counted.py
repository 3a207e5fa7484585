"""A file of its own, so that another worker runs it beside test_whole_jobs.py."""

import pytest
import torch

from tests.devices.test_whole_jobs import run_apart


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the stand-in needs Triton's interpreter")
def test_whole_jobs_keep_to_their_launches_and_reads(tmp_path):
    status, output = run_apart("counted.py", tmp_path)
    assert status == 0, output

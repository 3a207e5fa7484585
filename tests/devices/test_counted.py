"""A file of its own, so that another worker runs it beside test_standin.py."""

from tests.devices import test_standin

pytestmark = test_standin.pytestmark


def test_whole_jobs_keep_to_their_launches_and_reads(tmp_path):
    status, output = test_standin.run_apart("counted.py", tmp_path)
    assert status == 0, output

"""Many fits at once are the fits that `fit` makes one by one."""

import os
import sys

import pytest
from torch.testing import assert_close

import torchhawkes as th
from tests.examples import TWO_TYPES
from torchhawkes.trainers import many

DATASETS = [TWO_TYPES.simulate(300, seed) for seed in range(6)]


@pytest.fixture(autouse=True)
def _always_fork(monkeypatch):
    monkeypatch.setattr(many, "WORTH_FORKING", 0)


@pytest.mark.parametrize("kernel", [th.kernels.Exponential, th.kernels.Gamma])
def test_the_results_are_those_of_fit_and_the_model_stays(kernel):
    model = th.Hawkes(2, kernel())
    results = th.fit_many(model, DATASETS, workers=2)
    assert_close(model.state_dict(), th.Hawkes(2, kernel()).state_dict())
    for result, events in zip(results, DATASETS, strict=True):
        alone = th.fit(th.Hawkes(2, kernel()), events)
        assert result.converged
        assert result.model(events).item() == pytest.approx(alone.model(events).item(), abs=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_other_processes_do_the_work_in_order():
    numbers, processes = zip(*many.on_all_cores(lambda n: (n, os.getpid()), 9, "", 2), strict=True)
    assert numbers == tuple(range(9))
    assert os.getpid() not in processes[2:]


def test_an_error_names_its_data_set_and_one_warning_counts_the_failures():
    with pytest.raises(ValueError, match=r"datasets\[6\]: .*types"):
        th.fit_many(th.Hawkes(2), [*DATASETS, th.Hawkes(3).simulate(20)], workers=2)
    with pytest.raises(ValueError, match="Pass a list"):
        th.fit_many(th.Hawkes(2), DATASETS[0])
    with pytest.warns(th.trainers.ConvergenceWarning, match="6 of the 6 fits") as caught:
        th.fit_many(th.Hawkes(2), DATASETS, th.trainers.Newton(max_iterations=1), workers=2)
    assert len(caught) == 1

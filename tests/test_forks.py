"""A forked process never waits for polars' threads."""

import multiprocessing
import subprocess
import sys
from datetime import UTC, datetime

import polars as pl
import pytest
import torch

import torchhawkes as th

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs fork"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]
ORIGIN = datetime(2024, 1, 1, tzinfo=UTC)


def forked(work):
    pl.select(pl.int_range(1000).sort())  # which starts its threads
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()

    def answer():
        torch.set_num_threads(1)
        try:
            theirs.send(work())
        except Exception as error:
            theirs.send(repr(error))

    (child := context.Process(target=answer)).start()
    try:
        assert ours.poll(120), "the forked process hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


@pytest.mark.slow
def test_features_get_the_same_slots():
    def slots():
        features = {"site": ["a", "b", None], "hour": torch.tensor([1, 2, 1])}
        return th.Clicks([1.0, 2.0, 3.0], features=features).slots.tolist()

    assert forked(slots) == slots()


def test_tables_are_refused_with_the_fix(tmp_path):
    model, events = th.Hawkes(2, adjacency=0.2), th.Events([0.5, 1.0])
    table = th.event_table(events)
    for work in (
        lambda: th.edge_list(model),
        lambda: th.write_table(table, tmp_path / "events.csv"),
        lambda: th.event_table(events.replace(origin=ORIGIN, unit="day")),
    ):
        assert "'spawn'" in forked(work)
    assert forked(lambda: th.event_table(events).height) == 2
    assert th.edge_list(model).height == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parent", "child"),
    [
        ("", "th.edge_list(th.Hawkes(2, adjacency=0.2))"),
        ("pl.select(pl.int_range(9).sort())", "th.read_events({'time': ['1', '2', '3', '4']})"),
    ],
)
def test_a_parent_that_only_imported_the_package(parent, child):
    code = f"""
import os, signal, sys, polars as pl, torchhawkes as th
{parent}
if not os.fork():
    signal.alarm(100)
    os._exit(len({child}))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120, check=False).returncode == 4

import shlex
from pathlib import Path

import numpy as np
import pytest

import torchhawkes as th
from torchhawkes.cli import main, models


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_catalogue(name, header):
    hours = np.floor(th.Hawkes(1, None, 0.3, 0.4).simulate(1000).times.numpy())
    dates = np.datetime64("2024-01-01T00") + (hours + 500 * (hours > 600)).astype("m8[h]")
    rows = [f"{own:%Y %m %d %H} {'ab'[n % 2]}" for n, own in enumerate(dates.tolist())]
    Path(name).write_text("\n".join(["# a title", header, *rows, "</PRE>"]))
    return len(rows)


def test_inspect_says_what_it_read_and_its_command_runs(capsys):
    count = write_catalogue("my events.txt", "year month day hour kind")
    assert main(["inspect", "my events.txt", "data.type=kind", "out=look"]) == 0
    shown = capsys.readouterr().out
    for words in (
        "with spaces",
        "4 'kind'",
        f"{count} events",
        "to 1 hour",
        "share their",
        "2024-01-01",
    ):
        assert words in shown
    assert "silences:\n            2024-01-2" in shown
    assert Path("look/rate.png").read_bytes().startswith(b"\x89PNG")
    command = shlex.split(shown.split("Next: torchhawkes ")[1])
    assert main([*command, "report=false", "out=run"]) == 0
    first = capsys.readouterr().out.splitlines()[0]
    assert all(
        words in first for words in ("'year', 'month'", f"{count} events of 2 types", "1 hour")
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,45000.5\n2,45001.25\n3,45003\n", ["data.time=1", "epoch=excel"]),
        ("mag,Origin Time\n3,2024-01-01\n4,2024-01-03\n", ["Origin Time", "as days"]),
        ("[[1, 2, 5], [3]]", ["a list of times for each type"]),
    ],
)
def test_inspect_finds_the_times_itself(content, words, capsys):
    Path("events").write_text(content)
    assert main(["inspect", "events"]) == 0
    shown = capsys.readouterr().out
    assert all(own in shown for own in words)


def test_a_rate_counts_the_sequences_under_observation():
    times = np.r_[np.arange(100) + 0.5, np.arange(50) + 0.5]
    events = th.Events(times + 1e-3 * np.sin(times), sequences=np.arange(150) // 100, end=[100, 50])
    (line,) = th.plots.rate(events, th.plots.new_axes()).lines
    assert line.get_ydata() == pytest.approx(1, abs=0.1)


def test_edges_are_read_as_other_tables_are():
    Path("edges").write_text("% a network\na b\nb c\nc a\n# 3 edges\n")
    assert (
        th.Hawkes(3, adjacency=models.sparse("edges", 0, 1, list("abc")))
        .branching_matrix()
        .count_nonzero()
        == 3
    )
    Path("edges").write_text("3 3 2\n0 1\n1 2\n")
    with pytest.raises(ValueError, match="skip=1"):
        models.sparse("edges", 0, 1, list("0123"))
    assert (
        th.Hawkes(4, adjacency=models.sparse("edges", 0, 1, list("0123"), skip=1))
        .branching_matrix()
        .count_nonzero()
        == 2
    )

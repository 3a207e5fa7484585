import pytest

from tests.ops.test_contract import Recorder
from torchhawkes.cli import main
from torchhawkes.cli.doctor import cases, examining
from torchhawkes.ops import backends, cpu
from torchhawkes.ops.registration import OPS


def failures(capsys):
    return [line for line in capsys.readouterr().out.splitlines() if "FAILED" in line]


def test_it_checks_and_times_every_op(capsys):
    with Recorder() as recorder:
        assert main(["doctor", "device=cpu", "events=300"]) == 0
    assert {op.__name__.split(".")[0] for op, _ in recorder.calls} == set(OPS)
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line.endswith(" ok")]
    assert len(rows) == len(cases.CASES)
    assert all(float(row[-2]) > 0 for row in rows)
    assert len(lines) < 40
    assert "/" not in "".join(lines)  # no path


@pytest.mark.parametrize("factor", [1 + 1e-6, float("nan")])
def test_a_wrong_gradient_is_found(factor, monkeypatch, capsys):
    def wrong(*inputs, right=cpu.edge_sum_backward):
        return tuple(factor * slope for slope in right(*inputs))

    monkeypatch.setattr(cpu, "edge_sum_backward", wrong)
    assert main(["doctor", "device=cpu", "events=0"]) == 1
    (line,) = failures(capsys)
    assert line.startswith("edge_scan")
    assert "disagrees" in line


def test_a_crash_and_a_fallback_are_listed_beside_the_rest(monkeypatch, capsys):
    pytest.importorskip("triton")

    def fail(*inputs):
        raise backends.LaunchFailed("PTXASError in multiply_tiles")

    chosen = {name: cases.CASES[name] for name in ("outer_sums", "exp_states", "sampled_sum")}
    monkeypatch.setattr(examining, "CASES", chosen)
    monkeypatch.setattr(backends, "FAULTS", {})
    own = backends.backend_name
    monkeypatch.setattr(backends, "backend_name", lambda d: own(d).replace("cpu", "triton"))
    monkeypatch.setattr("torchhawkes.ops.gpu.outer_sums", fail)
    monkeypatch.setattr("torchhawkes.ops.gpu.exp_states", lambda *inputs: 1 / 0)
    assert main(["doctor", "events=0"]) == 1
    first, second = failures(capsys)
    assert "fell back to the CPU. PTXASError" in first
    assert "ZeroDivisionError" in second


@pytest.mark.parametrize("word", ["device=tpu", "events=1e12", "events=many", "gpu", "device="])
def test_mistakes_are_named(word, capsys):
    assert main(["doctor", word]) == 1
    assert word.rstrip("=") in capsys.readouterr().err

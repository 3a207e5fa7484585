"""Sequence models: their encoders on public data, far-ahead predictions, and long streams."""

import statistics
import tempfile
from pathlib import Path

import polars as pl
import torch

import torchhawkes as th
from benchmarks import neural, processes
from benchmarks.timing import Row, duration, peak_megabytes, race, seconds
from torchhawkes.nn.encoders import FAMILIES
from torchhawkes.trainers.lightning.building import build_trainer, quiet_lightning
from torchhawkes.trainers.lightning.neural import SequenceDataModule, SequenceModule


def public_set(data: Path, name: str, experiment: str) -> list[Row]:
    """One of EasyTPP's sets, with the defaults and three seeds. The rivals follow the model."""
    test, runs, ahead = th.read_easytpp(data / name, "test"), [], []
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            given = (f"experiment={experiment}", f"data.path={data / name}", f"seed={seed}")
            runs.append(neural.summary_in(folder, *given)["test"])
            ahead.append(th.horizon_scores(th.load(Path(folder, "model.safetensors")), test))
    means = {key: statistics.mean(run[key] for run in runs) for key in runs[0]}
    scores = pl.concat(ahead).group_by("predictor", maintain_order=True).mean()
    rows: list[Row] = [
        {"Data": name, "Predictor": own, "OTD": f"{otd:.3f}", "T-mAP": f"{t_map:.1%}"}
        for own, otd, t_map in scores.rows()
    ]
    rows[0] |= {
        "Predictor": experiment,
        "Log-likelihood per event": ", ".join(f"{r['log_likelihood_per_event']:.4f}" for r in runs),
        "Mean": f"{means['log_likelihood_per_event']:.4f}",
        "Next type's accuracy": f"{means['type_accuracy']:.1%}",
        "Next time's RMSE": f"{means['time_rmse']:.3f}",
    }
    return [dict.fromkeys(rows[0], "") | row for row in rows]


def encoders(size: int, length: int, device: str) -> Row:
    """Each encoder alone, forward and backward, at a hidden size of 32 and its own depth."""
    torch.manual_seed(0)
    times = torch.empty(size, length, dtype=torch.float64).exponential_().cumsum(1).to(device)
    given = (times, torch.randint(10, times.shape, device=device), times > 0)
    built = [kind(10, 32).to(device) for kind in FAMILIES.values()]
    steps = [lambda own=own: own(*given).sum().backward() for own in built]
    race(*steps, rounds=1)
    spent = race(*steps, rounds=5)
    return {"Batch": f"{size} x {length}", **dict(zip(FAMILIES, map(duration, spent), strict=True))}


def stream(family: str, size: float) -> Row:
    """An epoch on one sequence, and on one ten times as long. Memory is beyond the events'."""
    truth, row, spent = processes.exponential(3), {"Encoder": family}, []

    def epoch(events: th.Events) -> None:
        torch.manual_seed(0)
        head = th.nn.HawkesHead(32, 3, bins=64, pooled=True)
        model = th.nn.SequenceModel(FAMILIES[family](3, 32), head).initialize(events)
        with quiet_lightning():
            trainer = build_trainer({"max_epochs": 1, "enable_progress_bar": False}, model.device)
            trainer.fit(SequenceModule(model), SequenceDataModule(events))

    epoch(processes.simulate(truth, 1e4))
    for count in (size / 10, size):
        events = processes.simulate(truth, count)
        spent.append(statistics.median(seconds(lambda own=events: epoch(own)) for _ in range(3)))
        megabytes = peak_megabytes(lambda own=events: epoch(own))
        row[f"{count:.0e} events"] = f"{duration(spent[-1])}, {megabytes:.0f} MB"
    return row | {"Ratio of the times": f"{spent[1] / spent[0]:.1f}"}

"""The parts for real records, from a file and a config."""

import numpy as np
import polars as pl
import pytest

import torchhawkes as th
from benchmarks.truths import CASES, MAPS, REGION
from torchhawkes.cli import main

pytestmark = pytest.mark.slow

SPACE = (
    "model.space.x=x model.space.y=y model.space.geographic=false "
    f"model.space.region={str(list(REGION)).replace(' ', '')}"
)
KEYS = {
    "product": "baseline=product baseline.first.period=10 baseline.first.bins=3 "
    "baseline@baseline.second=latent +baseline@baseline.third=covariates "
    "baseline.third.path=heat.csv baseline.third.columns=[heat]",
    "sum": "baseline=sum baseline.first.period=10 baseline.first.bins=2 baseline.second.knots=2",
    "regimes": "baseline=latent baseline.regimes=2",
    "by sequence": "baseline=by_sequence baseline.covariates=[age] data.sequence=sequence",
    "piecewise recovery": "recovery=piecewise recovery.ages=[0.1,0.3]",
    "spline recovery": "recovery=spline",
    "softplus": "model.link=softplus data.type=type",
    "marks": "model=marked model.impact.power=[size] model.impact.categorical=[venue]",
    "by pair": "kernel=by_pair kernel@kernel.across=gamma data.type=type",
    "detection": "model=etas_detection data=file",
    "maps": f"model=etas_covariates data=file model.impact=null kernel=exponential {SPACE} "
    "model.space.background.path=maps.npz",
}
NAMES = {
    "product": "baseline.2.coefficients",
    "sum": "baseline.1.rate",
    "regimes": "baseline.timescale",
    "by sequence": "baseline.coefficients [age]",
    "piecewise recovery": "recovery.factors",
    "spline recovery": "recovery.logs",
    "softplus": "hold",
    "marks": "impact.1.factors [",
    "by pair": "kernel.1.concentration",
    "detection": "detection.duration",
    "maps": "space.background.coefficients [people]",
}


@pytest.mark.parametrize("name", KEYS)
def test_it_is_fitted_reported_and_forecast(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    events = CASES[name].events(1200)
    if events.covariates:
        events = events.replace(marks={"age": events.per_event(events.covariates["age"])})
    th.write_table(th.event_table(events), "events.csv")
    pl.DataFrame({"time": [-1, 300], "heat": [0, 1]}).write_csv("heat.csv")
    np.savez("maps.npz", **MAPS)
    window = ["data.path=events.csv", "data.start=0", f"data.end={events.end}"]
    assert main(["fit", *window, *KEYS[name].split(), "out=run"]) == 0
    assert NAMES[name] in (tmp_path / "run/report.html").read_text()
    assert th.load("run/model.safetensors").adjacency.values.any()
    chosen = ["sequence=0"] * (events.num_sequences > 1)
    assert main(["forecast", "run=run", "horizon=2", "samples=50", *chosen, "out=ahead"]) == 0
    assert main(["simulate", "run=run", "end=20", "out=drawn"]) == 0

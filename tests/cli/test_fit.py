import json
import subprocess
import sys
from pathlib import Path

import pandas
import pytest

import torchhawkes as th
from torchhawkes.cli import main

CONFIGS = Path(__file__).parents[2] / "configs"
shown_as_a_warning = pytest.mark.filterwarnings(
    "default::torchhawkes.trainers.ConvergenceWarning",
    "default::torchhawkes.trainers.ExplosionWarning",
)
SHORT = "data.simulate.end=500"
PUBLISHED = {
    "mtgox_times.csv": (1, "second", [0.07022, 0.6582, 1.796], -6891.195),
    "quakes_m5.csv": ("time", "day", [3.2896, 0.28961, 11.914], 11665.754),
    "ridgecrest.csv": ("time", "day", [20.930, 0.94870, 31.395], 69275.083),
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fit(*overrides, out="run"):
    assert main(["fit", f"out={out}", "report=false", *overrides]) == 0
    return json.loads(Path(out, "summary.json").read_text()), th.load(f"{out}/model.safetensors")


@pytest.mark.slow
def test_the_installed_command_fits_the_example_beside_its_truth():
    command = Path(sys.executable).with_name("torchhawkes")
    run = subprocess.run([command, "fit", "trainer=lightning"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    rows = [
        line.split("]")[-1].removeprefix("kernel.decay").split()[:2]
        for line in run.stdout.splitlines()
        if line.startswith(("bas", "adj", "ker"))
    ]
    assert [float(truth) for _, truth in rows] == [0.5, 0.3, 0.3, 0.1, 0.4, 0.2, 2]
    assert all(float(found) == pytest.approx(float(truth), rel=0.1) for found, truth in rows)
    written = {path.name for path in Path("runs").glob("*/**/*.*")}
    assert written == {
        "report.html",
        "edges.csv",
        "model.safetensors",
        "summary.json",
        "config.yaml",
        "metrics.csv",
        "hparams.yaml",
        "last.ckpt",
    }


def test_a_file_with_named_types():
    events = th.Hawkes(2).simulate(100)
    rows = [f"{t!r}\t{'ab'[i]}" for t, i in zip(events.times.tolist(), events.types, strict=True)]
    Path("my events.tsv").write_text("\n".join(["t\tside", *rows]))
    summary, model = fit(
        "data.path=my events.tsv", "data.time=t", "data.type=side", "trainer=lbfgs"
    )
    assert (summary["num_events"], summary["num_types"]) == (len(events), 2)
    assert summary["type_names"] == model.type_names == ["a", "b"]
    assert summary["log_likelihood"] == pytest.approx(
        model(th.read_events("my events.tsv", 0, 1)).item()
    )
    assert summary["spectral_radius"] == pytest.approx(model.spectral_radius())
    assert summary["converged"] is True


@pytest.mark.parametrize(
    ("overrides", "trainer", "objective"),
    [
        ([], "Newton", "the likelihood"),
        (["penalty.group=0.001"], "Proximal", "the likelihood with a penalty"),
        (["adjacency=low_rank", "adjacency.rank=1"], "MM", "the likelihood"),
        (["trainer=newton", "loss=lse"], "Newton", "the least-squares error"),
        (["loss=nll"], "Newton", "the likelihood"),
        (["trainer.seed=3"], "Newton", "the likelihood"),
        (["loss=lse"], "LBFGS", "the least-squares error"),
        (["trainer=lightning", "trainer.max_epochs=1"], "Lightning", "the least-squares error"),
    ],
)
@shown_as_a_warning
def test_a_file_gets_the_trainer_that_fit_would_choose(overrides, trainer, objective, capsys):
    th.write_table(th.event_table(th.Hawkes(2, adjacency=0.3).simulate(300)), "events.csv")
    summary, _ = fit("data.path=events.csv", "data.type=type", *overrides)
    assert (summary["trainer"], summary["objective"]) == (trainer, objective)
    assert f"{trainer} fitted the model by {objective}." in capsys.readouterr().out
    is_named = objective == "the least-squares error"
    assert (
        f"torchhawkes.trainers.{trainer if is_named else 'Auto'}"
        in Path("run/config.yaml").read_text()
    )


@pytest.mark.slow
def test_a_fit_of_a_file_imports_only_what_it_needs():
    th.write_table(th.event_table(th.Hawkes(1, adjacency=0.3).simulate(300)), "events.csv")
    code = """
import sys
from torchhawkes.cli import main
assert main(["fit", "data.path=events.csv", "report=false"]) == 0
assert not (found := {"lightning", "matplotlib", "triton", "pandas"} & set(sys.modules)), found
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("name", PUBLISHED)
def test_real_files(name, real_data):
    time, unit, parameters, log_likelihood = PUBLISHED[name]
    data = [f"data.path='{real_data / name}'", f"data.time={time}", f"data.unit={unit}"]
    summary, model = fit(*data)
    found = [x.item() for x in (model.baseline.rate, model.adjacency.values, model.kernel.decay)]
    assert found == pytest.approx(parameters, rel=1e-3)
    assert summary["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-3)


def test_lightning_reaches_the_least_squares_of_a_real_file(real_data):
    name, (time, unit, *_) = next(iter(PUBLISHED.items()))
    data = [f"data.path='{real_data / name}'", f"data.time={time}", f"data.unit={unit}"]
    events = th.read_events(real_data / name, time, unit=unit)
    best = th.losses.LSE()(fit(*data, "trainer=lbfgs", "loss=lse", out="exact")[1], events).item()
    reached = th.losses.LSE()(fit(*data, "trainer=lightning", out="sampled")[1], events).item()
    assert reached == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_a_sweep_keeps_each_run_and_survives_a_bad_one(capsys):
    sweep = ["kernel=exponential,gaussian", "kernel.components=0,1"]
    assert main(["fit", "-m", *sweep, "trainer=lbfgs", SHORT, "out=sweep"]) == 1
    assert "components=0" in capsys.readouterr().err
    summaries = [
        json.loads(path.read_text()) for path in sorted(Path().glob("sweep/*/summary.json"))
    ]
    assert [summary["kernel"] for summary in summaries] == ["exponential", "gaussian"]
    assert summaries[0]["log_likelihood"] > summaries[1]["log_likelihood"]


@pytest.mark.slow
def test_starting_values_masks_and_experiments():
    _, model = fit(
        SHORT, "trainer=lbfgs", "model.mask=[[1,0],[1,1]]", "kernel.decay=3", "kernel.learn=false"
    )
    assert (model.branching_matrix()[0, 1], model.kernel.decay) == (0, 3)
    assert fit("experiment=exp2d", SHORT, "trainer=lbfgs", out="a")[1].kernel.per_pair
    assert fit("experiment=gauss1d", SHORT, "trainer=lbfgs", out="b")[0]["kernel"] == "gaussian"


def test_an_earlier_fit_is_kept_unless_asked(capsys):
    first = fit(SHORT, "trainer=lbfgs")[0]
    assert main(["fit", SHORT, "trainer=lbfgs", "seed=1", "out=run"]) == 1
    assert "overwrite=true" in capsys.readouterr().err
    assert json.loads(Path("run/summary.json").read_text()) == first
    assert fit(SHORT, "trainer=lbfgs", "seed=1", "overwrite=true")[0] != first


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fitt"], "not a command"),
        (["fit", "data.path=absent.csv"], "absent.csv"),
        (["fit", "data.pth=a.csv"], "data.pth"),
        (["fit", "data.time=t"], "data.path"),
        (["fit", "data=file"], "nothing to fit"),
        (["fit", "data.time=a (1)"], "quotes"),
        (["fit", "kernel=cubic"], "exponential gamma gaussian"),
        (["fit", "kernel=exponential,gaussian"], "multirun"),
        (["fit", "kernel.decay=-1"], "decay has the value -1"),
        (["fit", "+kernel.width=1"], "width"),
        (["fit", "seed=x"], "seed='x'"),
        (["fit", "trainer=lbfgs", "loss=stratified_lse"], "exact loss"),
        (["fit", SHORT, "trainer=lightning", "trainer.accelerator=tpu"], "Lightning refuses"),
        (["fit", SHORT, "trainer=lightning", "trainer.max_epochs=many"], "many"),
        (["fit", "trainer.max_epochs=1"], "as in trainer=lightning"),
        (["fit", "loss.samples=9"], "loss"),
        (["lightning", "fit"], "nothing to fit"),
        (["lightning", "fit", "--data.path", "absent.csv"], "absent.csv"),
        (["lightning", "fit", "--data.pth", "a.csv"], "pth"),
        (["lightning", "fit", "--model.kernel.learn", "perhaps"], "perhaps"),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::PendingDeprecationWarning")
def test_a_mistake_ends_in_one_line(arguments, message, capsys):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert not list(Path().glob("runs/*"))


@pytest.mark.slow
def test_help_does_not_import_torch():
    code = """
import sys
from torchhawkes.cli import main
main(["--help"])
try:
    main(["fit", "--help"])
finally:
    assert "torch" not in sys.modules
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "lbfgs, lightning" in run.stdout


@shown_as_a_warning
@pytest.mark.filterwarnings("default::torchhawkes.models.marks.IncompletenessWarning")
def test_etas_on_all_of_ridgecrest(real_data):
    summary, model = fit("model=etas", f"data.path={real_data / 'ridgecrest.csv'}")
    assert (summary["num_events"], summary["converged"]) == (12_259, True)
    assert summary["log_likelihood"] > PUBLISHED["ridgecrest.csv"][3] + 100
    events = th.read_events(real_data / "ridgecrest.csv", marks=["mag"])
    assert model.impact.reference == events.marks["mag"].min()
    assert model(events).item() == pytest.approx(summary["log_likelihood"])


@pytest.mark.slow
def test_spatial_etas_on_a_file():
    _, truth = fit("model=etas_spatial", SHORT, out="simulated")
    events = truth.simulate(500, seed=1)
    rows = zip(events.times.tolist(), *(v.tolist() for v in events.marks.values()), strict=True)
    Path("q.csv").write_text(
        "\n".join(["time,Mag,longitude,latitude", *(str(r)[1:-1] for r in rows)])
    )
    summary, model = fit("model=etas_spatial", "data.path=q.csv")
    assert summary["converged"]
    assert (
        summary["parameters"]["space.scale"]
        == model.space.scale.item()
        == pytest.approx(1, rel=0.5)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({x.stem for x in CONFIGS.glob("kernel/*.yaml")} - {"own"}))
@shown_as_a_warning
def test_every_kernel_config(name):
    needed = {"custom": ["kernel.window=4"], "serial_interval": ["kernel.mean=2", "kernel.std=1"]}
    extra = needed.get(name, [])
    summary, model = fit(
        f"kernel={name}", "trainer=lbfgs", "trainer.max_iterations=5", SHORT, *extra
    )
    assert summary["kernel"] == name.replace("omori", "power_law")
    assert 0.2 < model.spectral_radius() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["exp1d", "exp1d_fixed", "exp2d", "gauss1d", "ten_gaussians", "three_gaussians"]
)
def test_the_least_squares_papers_experiments(name):
    summary, _ = fit(f"experiment={name}", "trainer=lbfgs", "data.simulate.end=1000")
    assert summary["num_events"] > 10


@pytest.mark.parametrize(
    ("overrides", "check"),
    [
        (
            "trainer=qp kernel.learn=false baseline=periodic",
            lambda m: m.baseline.rate.shape == (24, 2),
        ),
        ("trainer=lbfgs baseline=piecewise baseline.pieces=2", lambda m: m.baseline.changes == 250),
        ("trainer=wiener_hopf model.link=relu", lambda m: m.adjacency.values.min() < 0),
        (
            "trainer=proximal penalty.nuclear=0.2",
            lambda m: m.branching_matrix().det().abs() < 1e-12,
        ),
        (
            "trainer=lbfgs select.components=[3,1] select.criterion=bic",
            lambda m: m.kernel.components == 1,
        ),
        (
            "trainer=lbfgs penalty.l1=1 select.factors=[10,0.001]",
            lambda m: m.spectral_radius() > 0.3,
        ),
        (
            "trainer=lbfgs baseline=covariates baseline.path=z.csv baseline.columns=[z]",
            lambda m: m.baseline.coefficients.shape == (2, 1),
        ),
    ],
)
@shown_as_a_warning
def test_other_parts(overrides, check):
    Path("z.csv").write_text("time,z\n0,1\n200,3\n")
    assert check(fit(SHORT, *overrides.split())[1])


@pytest.mark.slow
def test_curves_fall_with_the_sample(capsys):
    small = ["data.simulate.end=10000", "curves.sizes=2", "curves.factor=30", "curves.paths=2"]
    assert main(["curves", "experiment=gauss1d", "out=run", *small]) == 0
    table = (
        pandas.read_csv("run/curves.csv").groupby(["method", "end"]).relative_l2.mean().unstack()
    )
    assert table.iloc[:, 1].sort_values().index.tolist() == [
        "torchhawkes",
        "Wiener-Hopf",
        "sum of exponentials",
    ]
    assert table.loc["torchhawkes"].iloc[1] < table.loc["torchhawkes"].iloc[0] / 3
    assert Path("run/curves.png").read_bytes().startswith(b"\x89PNG")
    assert main(["curves", "out=run"]) == 1
    assert "overwrite=true" in capsys.readouterr().err

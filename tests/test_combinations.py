"""The table in docs/combinations.md is true. Run this module to print it from the declarations."""

import contextlib
import functools
import warnings
from pathlib import Path

import pytest
import torch

import torchhawkes as th
from tests.examples import network
from torchhawkes import kernels
from torchhawkes.losses.penalties import Penalty
from torchhawkes.studies.censoring import censor
from torchhawkes.trainers.capabilities import features

TEXT = (Path(__file__).parents[1] / "docs/combinations.md").read_text()
HEAD, _, *ROWS = (
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in TEXT.splitlines()
    if line[:1] == "|"
)
OWN_MODELS = (
    "Variational",
    "RKHS",
    "OGD",
    "DMD",
    "MCEM",
    "Cumulants",
)  # none minimises a loss of these few events
EVENTS = th.Hawkes(
    2, None, 0.5, 0.2, th.marks.Power("size", 1, 0.5), space=th.space.Gaussian(region=(0, 9, 0, 9))
).simulate(40)
EVENTS.marks["side"] = (EVENTS.marks["x"] > 4).double()


def build(part, learn, column):
    """The model with this part, and the penalty. All else is what every trainer takes."""
    group, _, name = part.partition(".")
    arguments, penalty = {"kernel": kernels.Histogram([0, 1, 2])}, None
    learns = {} if name == "RKHS" else {"learn": learn}
    if column == "RKHS":
        arguments["kernel"] = kernels.RKHS(2.0, points=3)
    if column in ("OGD", "DMD"):
        arguments["kernel"] = kernels.Exponential(1.0, learn=False)
    if column == "Variational":
        arguments["adjacency"] = th.adjacency.Community(2)
    if group == "adjacency":
        given = {
            "Dense": [],
            "Sparse": [[(0, 0), (0, 1), (1, 0)]],
            "Subcritical": [],
            "Reproduction": [20],
            "ByState": ["size", [1, 3]],
        }.get(name, [2])
        arguments["adjacency"] = getattr(th.adjacency, name)(*given)
    elif group == "kernels":
        arguments["kernel"] = {
            "Histogram": lambda: kernels.Histogram([0, 1, 2]),
            "RKHS": lambda: kernels.RKHS(2.0, points=3),
            "Sum": lambda: kernels.Exponential(1, learn) + kernels.Rayleigh(1, 0.5, learn),
            "Custom": lambda: kernels.Custom(network().requires_grad_(learn), 2.0, panels=4),
            "DelayedExponential": lambda: kernels.DelayedExponential(4, 0.1, learn),
            "Distribution": lambda: kernels.Distribution(
                "Weibull", learn, scale=0.5, concentration=2
            ),
            "SerialInterval": lambda: kernels.SerialInterval([0.5, 0.5], step=0.5),
            "ByPair": lambda: kernels.ByPair(
                [[kernels.Exponential(1, learn), None], [kernels.Rayleigh(1, 0.5, learn), None]]
            ),
            "Gamma": lambda: kernels.Gamma(rate=8, learn=learn),
        }.get(name, lambda: getattr(kernels, name)(learn=learn))()
    elif group == "baselines":
        given = {
            "Piecewise": [[20]],
            "Smooth": [2],
            "Periodic": [7, 2],
            "Covariates": [[0, 20], [1, 2]],
            "Product": [th.baselines.Periodic(7, 2), th.baselines.Piecewise([20])],
            "Sum": [th.baselines.Periodic(7, 2), th.baselines.Piecewise([20])],
            "BySequence": [(), True, 0.5],
        }
        arguments["baseline"] = getattr(th.baselines, name)(*given.get(name, []))
        if name == "Zero" and column not in ("RKHS", "OGD", "DMD"):  # to reach across every gap
            arguments["kernel"] = kernels.Histogram([0, 2, 4])
    elif part == "marks.Detection":
        arguments["impact"] = th.marks.Exponential("size", **learns)
        arguments["detection"] = th.marks.Detection()
    elif part == "marks.Product":
        arguments["impact"] = th.marks.Power("size", **learns) * th.marks.Categorical(
            "side", **learns
        )
    elif group == "recovery":
        arguments["recovery"] = getattr(th.recovery, name)(*[[0.3]] * (name == "Piecewise"))
    elif part == "space.Covariates":
        arguments["space"] = th.space.Gaussian(
            background=th.space.Covariates([[0.0], [1.0]]), **learns
        )
    elif group == "marks":
        arguments["impact"] = getattr(th.marks, name)(
            "side" if name == "Categorical" else "size", **learns
        )
    elif part == "space.Smoothed":
        arguments["space"] = th.space.Gaussian(learn=False, background=th.space.Smoothed(**learns))
    elif group == "space":
        arguments["space"] = getattr(th.space, name)(**learns)
    elif group == "penalties":
        penalty = getattr(th.penalties, name)(0.01)
    else:
        arguments["link"] = part.split('"')[1]
    return th.Hawkes(2, **arguments), penalty


@functools.cache
def initial(part, learn, column):
    return build(part, learn, column)[0].initialize(EVENTS)


def fit(part, column, learn):
    name, *loss = column.split()
    short = {
        "Lightning": {
            "max_epochs": 1,
            "steps_per_epoch": 5,
            "learning_rate": 0.01,
            "enable_progress_bar": False,
        },
        **{name: {"max_iterations": 3} for name in ("Newton", "LBFGS", "Proximal")},
        **{name: {"max_iterations": 3} for name in ("MM", "Variational")},
        "Cumulants": {"window": 2},
        "MCEM": {"max_iterations": 1},
        "ADMM": {"max_iterations": 12, "workers": 2},  # its first rounds can go uphill
    }
    losses = [getattr(th.losses, kind)() for kind in loss]
    (model, penalty) = build(part, learn, column)
    trainer = getattr(th.trainers, name)(*losses, **short.get(name, {}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", th.trainers.ConvergenceWarning)
        warnings.simplefilter("ignore", th.trainers.ExplosionWarning)
        th.fit(model, censor(EVENTS, 0.5) if name == "MCEM" else EVENTS, trainer, penalty)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_cell(row):
    part, *cells = row
    for column, cell in zip(HEAD[1:], cells, strict=True):
        for learn in {"yes": [], "fixed": [True], "no": [True, False]}[cell]:
            with pytest.raises(ValueError, match=r"[uU]se "):
                fit(part, column, learn)
        if cell != "no":
            model = fit(part, column, learn=cell == "yes")
            start = initial(part, cell == "yes", column * (column in OWN_MODELS))
            assert all(parameter.isfinite().all() for parameter in model.parameters())
            assert not torch.equal(model.adjacency.values, start.adjacency.values), column
            if column not in ("WienerHopf", *OWN_MODELS) and not part.startswith("penalties"):
                loss = th.losses.NLL() if column.endswith(("NLL", "MM")) else th.losses.LSE()
                assert loss(model, EVENTS) < loss(start, EVENTS), column


def test_it_lists_every_kernel_and_trainer():
    listed = {row[0].removeprefix("kernels.") for row in ROWS}
    assert set(kernels.__all__) - listed == {"Kernel", "Parameter", "Parametric", "Tabulated"}
    trainers = {kind for kind in th.trainers.__all__ if hasattr(getattr(th.trainers, kind), "run")}
    assert trainers - {column.split()[0] for column in HEAD} == {
        "Trainer",
        "Auto",
        "ConversionMM",
        "DelayedFeedback",
        "Logistic",
        "MaximumLikelihood",
    }


def declared(part):
    """The row for ``part``, from the trainers' declarations alone."""

    def serves(column, learn):
        name, *loss = column.split()
        with contextlib.suppress(ValueError):
            model, penalty = build(part, learn, column)
            for kind in loss:
                getattr(th.losses, kind)().check(model)
            return not getattr(th.trainers, name).objection(features(model, penalty or Penalty()))
        return False

    return [
        "yes" if serves(own, True) else "fixed" if serves(own, False) else "no" for own in HEAD[1:]
    ]


@pytest.mark.slow
def test_the_table_is_what_the_trainers_declare():
    assert [[row[0], *declared(row[0])] for row in ROWS] == ROWS


if __name__ == "__main__":
    print(*(f"| `{row[0]}` | {' | '.join(declared(row[0]))} |" for row in ROWS), sep="\n")

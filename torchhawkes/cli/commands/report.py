"""``torchhawkes report``."""

from pathlib import Path

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured, inputs, saved
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("report", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    from torchhawkes.analysis.inference import budget
    from torchhawkes.cli import results

    configured.require_new(config, folder / results.REPORT)
    model = saved.model(config)
    events, errors, notes = saved.data(config, model), None, []
    is_own, path = saved.is_fitted_data(config), folder / results.REPORT
    if is_own and not model.can_refit:
        events = saved.held_out(config, inputs.exact(events))
        notes = [results.HELD_OUT]
        is_own = False
    if config.errors is not None:
        if config.errors not in ("nll", "lse", "bootstrap"):
            raise ValueError(f"errors={config.errors} must be nll, lse or bootstrap.")
        method = "bootstrap" if config.errors == "bootstrap" else None
        loss = th.losses.LSE() if config.errors == "lse" else None
        errors = th.standard_errors(model, events, loss, method, seed=config.seed)
    draws = None if errors is None else budget.bands(model, model.observed(events))
    fitted = th.FitResult(model, True, "", []) if is_own else model
    judged = th.report(fitted, events, path, errors, notes=notes, overwrite=True, draws=draws)
    print(judged, f"\nSaved in {path}", sep="\n")

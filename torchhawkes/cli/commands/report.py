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
    if isinstance(model := saved.model(config), th.Conversions):
        raise ValueError("A report needs a Hawkes model. For clicks, use torchhawkes forecast.")
    events, errors, notes = saved.data(config, model), None, []
    is_own, path = saved.is_fitted_data(config), folder / results.REPORT
    if isinstance(model, th.nn.SequenceModel):
        events = inputs.exact(events)
        if is_own:
            events, notes, is_own = saved.held_out(config, events), [results.HELD_OUT], False
    if isinstance(events, th.Counts) and model.counting is None:
        events, notes = th.impute(model, events, seed=config.seed), [results.IMPUTED]
    if config.errors is not None:
        if config.errors not in ("nll", "lse", "bootstrap") or notes:
            raise ValueError(
                f"errors={config.errors} must be nll, lse or bootstrap, with exact times."
            )
        method = "bootstrap" if config.errors == "bootstrap" else None
        loss = th.losses.LSE() if config.errors == "lse" else None
        errors = th.standard_errors(model, events, loss, method, seed=config.seed)
    draws = (
        budget.bands(model, events)
        if errors is not None and isinstance(events, th.Events)
        else None
    )
    fitted = th.FitResult(model, True, "", []) if is_own else model
    judged = th.report(fitted, events, path, errors, notes=notes, overwrite=True, draws=draws)
    print(judged, f"\nSaved in {path}", sep="\n")

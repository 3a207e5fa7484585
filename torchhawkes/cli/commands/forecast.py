"""``torchhawkes forecast``."""

import math
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured, folders, saved
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("forecast", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    import polars as pl

    from torchhawkes.data.units import moment

    table, picture, record = (folder / name for name in folders.FORECAST)
    configured.require_new(
        config, table, picture, record, *(folder / x for x in folders.QUAKE_FORECAST)
    )
    if config.horizon is None:
        raise ValueError("Say how far ahead: horizon=7, in the model's unit of time.")
    model = saved.model(config)
    data = saved.data(config, model)
    model, note = _with_error(config, model, data)
    ahead = th.forecast(
        model,
        data,
        config.horizon,
        config.samples,
        config.seed,
        sequence=config.sequence,
        max_events=config.max_events,
    )
    shares = list(config.quantiles)
    columns: dict[str, Any] = {"type": ahead.type_names, "mean": ahead.mean.numpy()}
    columns |= {f"q{q}": own.numpy() for q, own in zip(shares, ahead.quantile(shares), strict=True)}
    th.write_table(pl.DataFrame(columns), table)
    print(
        f"From {moment(data, ahead.start)} to {moment(data, ahead.start + ahead.horizon)}.\n{ahead}"
    )
    print(note, end="\n" * bool(note))
    if ahead.paths is not None or ahead.by_bin is not None:
        th.plots.save(th.plots.forecast(ahead, th.plots.new_axes()), picture)
    if ahead.paths is not None and (median := ahead.next_times.median().item()) < float("inf"):
        print(f"The next event is as likely as not to come by {moment(data, median)}.")
    _for_catalogues(config, ahead, folder)
    if config.backtest:
        if config.sequence is not None:
            data = data.select([config.sequence])
        test = th.backtest(
            model, data, config.horizon, config.backtest, samples=config.samples, seed=config.seed
        )
        columns = {"origin": [moment(data, time) for time in test.origins for _ in test.type_names]}
        columns["type"] = test.type_names * len(test.origins)
        columns |= {
            n: getattr(test, n).flatten().numpy() for n in ("observed", "means", "lows", "highs")
        }
        th.write_table(pl.DataFrame(columns), record)
        print(test)
    print(f"\nSaved in {folder}")


def _for_catalogues(config: DictConfig, ahead: Any, folder: Path) -> None:
    """The chances of large events, the map, and the files that pyCSEP reads."""
    picture, rates, catalogues = (folder / name for name in folders.QUAKE_FORECAST)
    impact, space = (getattr(ahead.model, part, None) for part in ("impact", "space"))
    above = config.above
    if above is None:  # the three largest whole magnitudes that the law allows
        law = getattr(impact, "gutenberg_richter", None)
        wholes = range(math.ceil(law.completeness), math.ceil(law.maximum - 0.1)) if law else []
        above = list(wholes[-3:])
    for least in [above] if isinstance(above, int | float | str) else above:
        print(f"The probability of an event of {least} or more is {ahead.probability(least):.2g}.")
    if space is None:
        return
    th.plots.save(th.plots.forecast_map(ahead, th.plots.new_axes(6, 5), config.cell), picture)
    if impact is not None and space.geographic:
        ahead.on_grid(config.cell, seed=config.seed).write(rates)
        if ahead.paths.origin:
            ahead.write_catalogues(catalogues)


def _with_error(config: DictConfig, model: Any, data: Any) -> tuple[Any, str]:
    """The model's posterior, given the events of its fit. Or else the model, and the reason."""
    from torchhawkes.analysis.inference import budget

    if config.posterior not in (True, False, "auto"):
        raise ValueError(f"posterior={config.posterior} must be auto, true or false.")
    if not config.posterior or (config.posterior == "auto" and not model.can_refit):
        return model, ""
    before = saved.settings(config)["data"].get("path")
    has_own = bool(before) and Path(before).exists()
    if has_own and not saved.is_fitted_data(config):
        data = saved.data(config, model, as_fitted=True)
    if config.posterior == "auto":
        if reason := budget.against_posterior(model, data):
            return model, reason + " Pass posterior=true to insist." * (reason == budget.TOO_LONG)
        if not has_own:
            return model, "The fit's file is not known. If this is it, pass posterior=true."
    return th.posterior(model, data, int(min(config.samples, model.most_draws)), config.seed), ""

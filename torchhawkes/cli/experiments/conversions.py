"""``torchhawkes fit model=conversion``."""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.analysis.forecast.forecasting import ERROR
from torchhawkes.analysis.inference import budget
from torchhawkes.cli import configured, results, running, splits
from torchhawkes.cli.configured import plain
from torchhawkes.data.units import SECONDS
from torchhawkes.studies import scenarios

HORIZONS = {"hour": 3600, "day": 86400, "three days": 3 * 86400}  # in seconds


def run(config: DictConfig, folder: Path) -> float | None:
    if "conversion" not in config.data:
        raise ValueError("model=conversion reads clicks. Pass data=clicks or data=criteo.")
    if configured.penalty(config) or any(config.select[n] for n in ("components", "factors")):
        raise ValueError("model=conversion takes no penalty or select. Use trainer.regularization.")
    trainer, (clicks, truth) = configured.trainer(config), read(config)
    timing = th.Hawkes(
        1, configured.build(config.kernel), configured.baseline(config, clicks.events)
    )
    model = th.Conversions(timing, scale=config.model.scale, bits=clicks.bits)
    held = {} if config.held_out is None else splits.held_out(model, clicks, config, trainer)
    kept = running.checkpoint(config, folder, trainer)
    result = th.fit(model, clicks, trainer, checkpoint=kept)
    reason = budget.against_posterior(model, clicks)
    given = model if reason else th.posterior(model, clicks, seed=config.seed)
    with torch.no_grad():
        found, ahead = _measures(model, clicks), forecasts(given, clicks, config.seed)
        true = {} if truth is None else _measures(truth, clicks)
        summary = results.summarise(
            th.FitResult(timing, result.converged, result.message, []), clicks.events
        )
        summary |= {
            "log_likelihood": model(clicks).item(),
            "num_conversions": clicks.num_conversions,
            **held,
        }
    results.save(model, summary | found | {"forecasts": ahead}, folder, configured.as_yaml(config))
    running.finish(kept)
    print(
        f"\n{len(clicks):,} clicks and {clicks.num_conversions:,} conversions. {result.message}\n"
    )
    print(results.table(timing, None if truth is None else truth.clicks))
    for name, value in found.items():
        print(f"{name.replace('_', ' '):<22}{value:>12.5g}", f"{true[name]:>11.5g}" if true else "")
    print(f"\n{'in the next':<12}{'clicks (90%)':>34}{'conversions (90%)':>34}")
    for name, kinds in ahead.items():
        cells = (f"{x['mean']:,.0f} ({x['low']:,.0f} to {x['high']:,.0f})" for x in kinds.values())
        print(f"{name:<12}" + "".join(f"{cell:>34}" for cell in cells))
    print(f"The intervals {ERROR[not reason]}. {reason or ''}".strip())
    if held:
        print(f"held-out NLL {held['held_out']:.6f} per event")
    results.announce(folder, False)
    return held.get("held_out")


def read(config: DictConfig) -> tuple[th.Clicks, th.Conversions | None]:
    """The clicks, and the model behind them if they are simulated."""
    options = plain(config.data)
    path, simulation = options.pop("path"), options.pop("simulate")
    if path is not None:
        return th.read_clicks(str(path), **options), None
    truth = scenarios.campaign(simulation["rate"], config.seed)
    return truth.simulate(simulation["end"], config.seed, scenarios.CAMPAIGN_FEATURES), truth


def forecasts(model: Any, clicks: th.Clicks, seed: int) -> dict[str, Any]:
    found = {}
    for name, seconds in HORIZONS.items():
        ahead = th.forecast(
            model, clicks, seconds / SECONDS[clicks.events.unit or "second"], seed=seed
        )
        columns = torch.vstack([ahead.mean, ahead.interval()]).T.tolist()
        found[name] = {
            kind: dict(zip(("mean", "low", "high"), own, strict=True))
            for kind, own in zip(ahead.type_names, columns, strict=True)
        }
    return found


def _measures(model: th.Conversions, clicks: th.Clicks) -> dict[str, float]:
    return {
        "mean_probability": model.probability(clicks).mean().item(),
        "median_mean_delay": model.mean_delay(clicks).median().item(),
        "pending_conversions": model.pending(clicks).sum().item(),
    }

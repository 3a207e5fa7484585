"""``torchhawkes simulate``."""

from pathlib import Path

from omegaconf import DictConfig

import torchhawkes as th
from torchhawkes.cli import configured, saved
from torchhawkes.cli.launching import launch


def main(arguments: list[str]) -> None:
    launch("simulate", run, arguments)


def run(config: DictConfig, folder: Path) -> None:
    from torchhawkes.analysis.report.page import describe
    from torchhawkes.cli import devices

    configured.require_new(config, path := folder / "events.csv")
    if config.run is None and config.data.get("simulate", {}).get("truth"):
        model, end = configured.build(config.data.simulate.truth), config.data.simulate.end
    else:
        model, end = saved.model(config), None
    if isinstance(model, th.Conversions):
        raise ValueError("Clicks need features to simulate. Use model.simulate in Python.")
    if (end := end if config.end is None else config.end) is None:
        raise ValueError("Say for how long: end=1000, in the model's unit of time.")
    if getattr(model, "counting", None) is not None:
        raise ValueError(
            "This model is of counts. Use forecast, or model.simulate_counts in Python."
        )
    model = model.to(devices.chosen(config))
    options = {"sequences": config.sequences, "max_events": config.max_events}
    events = model.simulate(end, config.seed, **options).to("cpu")
    th.write_table(th.event_table(events), path)
    print(f"{describe(events)}\nSaved in {path}")

"""Whether some events suit a model, of whatever kind."""

from typing import Any

from torchhawkes.data import Bins, Counts, Events, Store
from torchhawkes.data.columns import default_names
from torchhawkes.data.marks import mark_column, require_mark


def require_suited(model: Any, events: Events) -> None:
    """Raise unless ``events`` has exact times, and the model's types, marks and unit of time."""
    if isinstance(events, Store):
        raise ValueError(
            "This needs events in memory. Use store.load(), or store.part(0.99, 1).load(1000) "
            "for the last of them with some history. LBFGS, MM, RKHS and Lightning fit a store."
        )
    if isinstance(events, Counts | Bins):
        raise ValueError(
            "This needs exact times. Draw some with th.impute(model, counts). The likelihood, "
            "errors and the posterior take counts too, after a fit by th.losses.BinnedNLL()."
        )
    if not isinstance(events, Events):
        raise ValueError(f"events is a {type(events).__name__}. Wrap it in th.Events(...).")
    if events.num_types != model.num_types:
        raise ValueError(
            f"The events have num_types={events.num_types}, but the model has "
            f"{model.num_types}. Build both with the same num_types or type_names."
        )
    names = (events.type_names, model.type_names)
    if names[0] != names[1] and default_names(model.num_types) not in names:
        raise ValueError(
            f"The events have type_names={names[0][:10]}, but the model has {names[1][:10]}. "
            "Use events.with_types(model.type_names)."
        )
    if events.unit and model.unit and events.unit != model.unit:
        raise ValueError(
            f"The events have unit={events.unit!r}, but the model counts in {model.unit}s. "
            f"Read them with unit={model.unit!r}."
        )
    for name in model.mark_names:
        (require_mark if name in model.category_names else mark_column)(events, name)

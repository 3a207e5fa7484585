"""Bringing a config that an earlier release saved up to today's."""

from omegaconf import Container, DictConfig, open_dict

MOVED = {"torchhawkes.analysis.scenarios.": "torchhawkes.studies.scenarios."}  # in release 0.2


def upgrade(config: DictConfig) -> None:
    """In place. Today's configs stay as they are."""
    _rename_targets(config)
    if "families" in config and "device" not in config:  # a comparison of release 0.2
        with open_dict(config):
            config.device = "auto"
    if "select" in config and "split_seed" not in config:  # a fit of release 0.2 or before
        with open_dict(config):
            config.split_seed = config.seed
            config.held_out = None if "encoder" in config else config.get("held_out")


def _rename_targets(node: Container) -> None:
    if not isinstance(node, DictConfig):
        return
    for key, value in node.items_ex(resolve=False):
        for old, new in MOVED.items() if key == "_target_" else ():
            node[key] = value.replace(old, new)
        _rename_targets(value)

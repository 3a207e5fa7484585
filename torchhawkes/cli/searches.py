"""What Hydra's Optuna sweeper needs beside it: averaged seeds, and a study that resumes."""

import logging
import re
import warnings

from omegaconf import DictConfig, OmegaConf, flag_override

SEEDS = "averaged_seeds"

OmegaConf.register_new_resolver("torchhawkes.plus", lambda a, b: int(a) + int(b), replace=True)


def prepare(config: DictConfig) -> None:
    """Change the sweep's own config, before the sweeper is built from it."""
    with flag_override(config.hydra, "readonly", False):
        words = config.hydra.overrides.task
        for number, word in enumerate(words):  # else it would search for the luckiest seed
            if seeds := re.fullmatch(r"seed=(\d+(,\d+)+)", word):
                words[number] = f"+{SEEDS}=[{seeds[1]}]"
        if config.hydra.sweeper.storage is not None:
            _resume(config.hydra)


def _resume(hydra: DictConfig) -> None:
    """Count the trials that are done, and begin with those that were cut off."""
    logging.getLogger("alembic").setLevel(logging.WARNING)
    import optuna
    from optuna.trial import TrialState

    sweeper = hydra.sweeper
    storage, name = sweeper.storage, sweeper.study_name
    if not any(own.study_name == name for own in optuna.get_all_study_summaries(storage)):
        return
    study = optuna.load_study(name, storage)
    trials = study.get_trials()
    for trial in (own for own in trials if own.state is TrialState.RUNNING):
        study.tell(trial.number, state=TrialState.FAIL)
        with warnings.catch_warnings(action="ignore"):  # that it is experimental
            study.enqueue_trial(trial.params)
    done = sum(own.state is TrialState.COMPLETE for own in trials)
    sweeper.n_trials = max(0, sweeper.n_trials - done)
    if sweeper.sampler.get("seed") is not None:  # the same one would draw the first trials again
        sweeper.sampler.seed += len(trials)
    if not any(word.startswith("hydra.sweep.subdir=") for word in hydra.overrides.hydra):
        number = f"${{torchhawkes.plus:${{hydra.job.num}},{done}}}"
        hydra.overrides.hydra.append(f"hydra.sweep.subdir='{number}'")

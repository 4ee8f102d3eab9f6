"""Training and evaluating from Python, with the defaults of the command line."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from saad_dl.config.compose import Settings, choices, compose_settings, plain_value, set_key
from saad_dl.config.schema import RunConfig, as_list
from saad_dl.data.trial import Trial, pick_subjects, subjects_of
from saad_dl.decoding.targets import target_of
from saad_dl.errors import UserError
from saad_dl.evaluation.evaluator import Evaluation, run_evaluation
from saad_dl.runs.building import load_trials
from saad_dl.runs.finished import Run
from saad_dl.runs.running import run_training


def train(
    model: Any = "ssf_cnn",
    data: str | Sequence[Trial] = "simulated",
    split: str | Callable[..., Any] = "leave_trial_out",
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> Run:
    """Train and test as `train.py` does, and return the finished run.

    Parameters
    ----------
    model
        A model's name, a `torch.nn.Module` class, a `Decoder` class, or a scikit-learn estimator.
    data
        A data set's name, or trials.
    split
        A scheme's name, or a function from trials to folds.
    settings, options
        Any further keys of the command line, such as `{"split.n_folds": 3}` or `window_s=[1, 5]`.
    """
    changes = {**(settings or {}), **options}
    for key in ("dry_run", "sweep", "experiment"):
        if changes.pop(key, None):
            raise UserError(f"{key} is for the command line: python train.py {key}=...")
    if not isinstance(data, str):
        data = list(data) if isinstance(data, list | tuple | Iterator) else [data]  # type: ignore[list-item]
        if not data or not all(isinstance(trial, Trial) for trial in data):
            raise UserError("data must be a data set's name or a list of trials; see saad_dl.data.trial_from_array.")
        subjects = pick_subjects(subjects_of(data), changes.pop("data.subjects", None))
        data = [trial for trial in data if trial.subject in subjects]
        if unused := [key for key in changes if key.startswith("data.")]:
            raise UserError(f"{unused[0]} has no effect on trials that are already read. Leave it out.")
    composed = training_settings(model, data, split, changes)
    config = RunConfig.read(composed if isinstance(data, str) else composed | {"data": {"name": "trials"}})
    if not config.spread.wait:
        raise UserError("spread.wait=false is for the command line. From Python, train waits for its run.")
    run = run_training(config, None if isinstance(data, str) else load_trials(config.data, data))
    assert run is not None
    return run


def evaluate(
    runs: Run | Path | str | Sequence[Run | Path | str] | None = None,
    trials: Sequence[Trial] | None = None,
    settings: Mapping[str, Any] | None = None,
    **options: Any,
) -> Evaluation:
    """Compare runs as `evaluate.py` does, as in `evaluate([a, b], baselines=["fbcsp"], smoothing="hmm")`.

    `trials` are those that were given to `train`, which baselines and the audit need again.
    """
    changes = {"runs": as_list(runs) or None, "smoothing": "hmm", **(settings or {}), **options}
    changes["smoothing"] = changes["smoothing"] or "none"
    return run_evaluation(_apply(*_with_groups(changes, "evaluate")), trials)


def training_settings(model: Any, data: Any, split: Any, changes: dict[str, Any]) -> Settings:
    """The settings of `train`'s arguments."""
    parts = {"model": model, "data": data, "split": split}
    named = {key: value for key, value in parts.items() if isinstance(value, str)}
    composed, changes = _with_groups({"model": None} | named | changes, "train")
    for key, config in (("model", _model_config), ("split", _named_target)):
        if key not in named:
            # The user's own class or function decides which keys it takes.
            own = {name: changes.pop(name) for name in list(changes) if name.startswith(f"{key}.")}
            composed[key] = config(parts[key]) | {name.partition(".")[2]: plain_value(v) for name, v in own.items()}
    return _apply(composed, changes)


def _with_groups(changes: Mapping[str, Any], config_name: str) -> tuple[Settings, dict[str, Any]]:
    """The settings with the config groups among `changes` chosen, and the changes that are left."""
    group_of = {key: "data@test_data" if key == "test_data" else key for key in changes}
    chosen = [
        key
        for key, value in changes.items()
        if isinstance(value, str | int | None) and choices(group_of[key].partition("@")[0])
    ]
    overrides = [f"{group_of[key]}={changes[key]}" for key in chosen if changes[key] is not None]
    # A model of the user's own starts from no model's preprocessing.
    overrides += ["~model"] * ("model" in chosen and changes["model"] is None)
    composed = compose_settings(overrides, config_name)
    return composed, {key: value for key, value in changes.items() if key not in chosen}


def _apply(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    for key, value in changes.items():
        if key == "channels" and isinstance(value, list | tuple):
            set_key(settings, "channels.names", value)
        elif isinstance(value, Mapping) and isinstance(settings.get(key), dict):
            _apply(settings, {f"{key}.{name}": item for name, item in value.items()})
        else:
            set_key(settings, key, value)
    return settings


def _named_target(target: Any) -> Settings:
    if "<" in target.__qualname__ or "." in target.__qualname__:
        raise UserError(f"{target.__qualname__} must be defined at the top level of a module, to be loaded again.")
    return {"name": target.__name__.lower(), "_target_": target_of(target)}


def _model_config(model: Any) -> Settings:
    if inspect.isclass(model):
        return _named_target(model)
    if not hasattr(model, "get_params"):
        raise UserError(
            f"model must be a name, a class or a scikit-learn estimator; pass {type(model).__name__} itself."
        )
    return {"name": type(model).__name__.lower()} | _estimator_config(model)


def _estimator_config(value: Any) -> Any:
    """An estimator as nested plain settings, which a run folder can hold."""
    if isinstance(value, list | tuple):
        return [_estimator_config(item) for item in value]
    if hasattr(value, "get_params"):
        parameters = {key: _estimator_config(item) for key, item in value.get_params(deep=False).items()}
        return {"_target_": _named_target(type(value))["_target_"], **parameters}
    if not isinstance(plain := plain_value(value), str | int | float | list | dict | None):
        raise UserError(f"The estimator's setting {value!r} cannot be stored as text. Wrap it in an estimator class.")
    return plain

"""From plain settings to trials, folds and decoders."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from saad_dl.data.screening import screen_trials
from saad_dl.data.trial import Trial
from saad_dl.decoding import Decoder
from saad_dl.decoding.targets import import_target
from saad_dl.errors import UserError
from saad_dl.splits import Fold, make_folds, relabel

_TEST_DATASET = "test data"


def arguments_of(group: Mapping[str, Any]) -> dict[str, Any]:
    """A config's keys without `name` and `_target_`."""
    return {key: value for key, value in group.items() if key not in ("name", "_target_")}


def _target(settings: Mapping[str, Any], key: str) -> Any:
    if "_target_" not in settings:
        raise UserError(f"The {key} config has no _target_. It must name a class or function as module.name.")
    return import_target(settings["_target_"])


def _call(target: Any, arguments: Mapping[str, Any], key: str) -> Any:
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise UserError(f"{key}: {target.__name__} {error}.") from error
    return target(**arguments)


def read_trials(data: Mapping[str, Any], key: str = "data") -> list[Trial]:
    """Call a data config's reader."""
    if "_target_" not in data:
        raise UserError("This run's trials came from Python. Pass them again: evaluate(runs, trials), refit(trials).")
    trials = list(_call(_target(data, key), arguments_of(data), key))
    if not trials or not all(isinstance(trial, Trial) for trial in trials):
        raise UserError(f"{key}: {data['_target_']} must return a list of saad_dl.data.Trial, with at least one.")
    return trials


def load_trials(settings: Mapping[str, Any], given: Sequence[Trial] | None = None) -> list[Trial]:
    """The run's trials, read unless they are given, then screened and labelled as the settings say."""
    trials = read_trials(settings["data"]) if given is None else list(given)
    if settings.get("test_data"):
        others = read_trials(settings["test_data"], "test_data")
        trials += [replace(trial, subject=f"test-{trial.subject}", dataset=_TEST_DATASET) for trial in others]
    return relabel(screen_trials(trials), settings["labels"])


def build_folds(settings: Mapping[str, Any], trials: Sequence[Trial]) -> list[Fold]:
    """Split the trials as the settings say."""
    arguments = arguments_of(settings["split"])
    if settings.get("test_data"):
        if "test_dataset" not in arguments:
            raise UserError("test_data needs split=across_datasets.")
        arguments["test_dataset"] = _TEST_DATASET
    return make_folds(trials, _target(settings["split"], "split"), **arguments)


def _derives_from(target: Any, module: str, base: str) -> bool:
    # A class cannot derive from a library that was never imported, and importing one takes seconds.
    return module in sys.modules and inspect.isclass(target) and issubclass(target, getattr(sys.modules[module], base))


def build_decoder(model: Mapping[str, Any]) -> Decoder:
    """An unfitted decoder from a `Decoder`, `torch.nn.Module` or scikit-learn class.

    Nothing else is ever called, so the settings in a saved decoder cannot run a function of their choosing.
    """
    target = _target(model, "model")
    if inspect.isclass(target) and issubclass(target, Decoder):
        return _call(target, arguments_of(model), "model")
    if _derives_from(target, "torch.nn", "Module"):
        from saad_dl.training.adapter import NetworkDecoder

        return NetworkDecoder(target, **arguments_of(model))
    if _derives_from(target, "sklearn.base", "BaseEstimator"):
        from saad_dl.baselines.estimator import EstimatorDecoder

        return EstimatorDecoder(_build_estimator({"_target_": model["_target_"], **arguments_of(model)}))
    raise UserError(
        f"model._target_: {model['_target_']} is not a torch.nn.Module, a scikit-learn estimator or a Decoder class."
    )


def _build_estimator(value: Any) -> Any:
    if isinstance(value, list):
        return [_build_estimator(item) for item in value]
    if not (isinstance(value, dict) and "_target_" in value):
        return value
    target = import_target(value["_target_"])
    if not _derives_from(target, "sklearn.base", "BaseEstimator"):
        raise UserError(f"model: {value['_target_']} is not a scikit-learn estimator class.")
    arguments = {key: _build_estimator(item) for key, item in value.items() if key != "_target_"}
    if "steps" in arguments:
        arguments["steps"] = [tuple(step) for step in arguments["steps"]]
    parameters = inspect.signature(target).parameters
    for name, item in arguments.items():
        # YAML has no tuples, and some estimators insist on one.
        if isinstance(item, list) and isinstance(getattr(parameters.get(name), "default", None), tuple):
            arguments[name] = tuple(item)
    if "sfreq" in parameters:
        arguments.setdefault("sfreq", None)
    return _call(target, arguments, "model")

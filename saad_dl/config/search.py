"""Reading a search's command line: its options, its fixed settings and the ranges of the others."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from saad_dl.config.compose import CONF_DIR, Settings, choices, compose_settings, flatten
from saad_dl.config.schema import RunConfig
from saad_dl.errors import UserError, check_choice, check_number, suggestion

#: Whether more is better.
METRICS = {"balanced_accuracy": True, "accuracy": True, "loss": False}
#: Anything else would change the data that trials are compared on, or nothing at all.
_SEARCHABLE = ("model", "preprocess", "channels", "trainer", "pool_subjects", "train_overlap")
_MOST_CHOICES = 10_000
_FORMS = "a list, choice(a, b), range(2, 9), interval(0, 0.5) or tag(log, interval(1e-4, 0.1))"


class Interval(NamedTuple):
    """The numbers from `low` to `high`, both included; whole ones if it has a `step`."""

    low: float
    high: float
    log: bool = False
    step: int | None = None


#: For each key, an interval or its choices as they are written on a command line.
Space = dict[str, Interval | list[str]]


@dataclass(frozen=True)
class Sweep:
    """conf/sweep/custom.yaml, which describes the attributes, without the space."""

    step: str
    n_trials: int
    metric: str
    sampler: str
    seed: int
    test_fold: int
    n_folds: int
    workers: int

    def __post_init__(self) -> None:
        check_choice("sweep.step", self.step, ("search", "validate", "test"))
        check_choice("sweep.metric", self.metric, METRICS)
        check_choice("sweep.sampler", self.sampler, ("tpe", "random"))
        for key, most in (("n_trials", 100_000), ("n_folds", 1000), ("workers", 1024)):
            check_number(f"sweep.{key}", getattr(self, key), 1, most, whole=True)
        for key in ("seed", "test_fold"):
            check_number(f"sweep.{key}", getattr(self, key), whole=True)

    @classmethod
    def read(cls, options: Mapping[str, Any]) -> "Sweep":
        return cls(**{key: value for key, value in options.items() if key != "space"})


@dataclass(frozen=True)
class SearchSettings:
    """`fixed` are the overrides that all trials share, and `settings` is what those alone give."""

    fixed: list[str]
    settings: Settings
    options: dict[str, Any]
    space: Space

    @cached_property
    def config(self) -> RunConfig:
        return RunConfig.read(self.settings)

    @cached_property
    def sweep(self) -> Sweep:
        return Sweep.read(self.options)

    def of_trial(self, values: Mapping[str, Any]) -> Settings:
        """The settings with these values of the space."""
        return compose_settings([*self.fixed, *as_overrides(values)]) | {"sweep": self.options}

    def starting_values(self) -> dict[str, Any] | None:
        """The model's own values, if the space holds them."""
        own, values = dict(flatten(self.settings)), {}
        for key, dimension in self.space.items():
            value = own.get(key, math.nan)
            if isinstance(dimension, Interval):
                low, high, _, step = dimension
                inside = type(value) in (int, float) and low <= value <= high
                found = [value] if inside and not (step and (value - low) % step) else []
            else:
                found = [text for text in dimension if _parse(f"{key}={text}").value() == value]
            if not found:
                return None
            values[key] = found[0]
        return values


def as_overrides(values: Mapping[str, Any]) -> list[str]:
    """`key=value` for each."""
    return [f"{key}={value}" for key, value in values.items()]


def key_of(override: str) -> str:
    """An override's key, without its prefix."""
    return override.partition("=")[0].lstrip("+~")


def read_search(overrides: Sequence[str]) -> SearchSettings:
    """Check a command line with `sweep=<name>`. A range on it joins the space; a single value leaves it."""
    fixed, given = [], {}
    for text in overrides:
        if (override := _parse(text)).is_sweep_override():
            given[override.get_key_element()] = _dimension(override)
        elif key_of(text).startswith("sweep.") and not text.startswith("~"):
            # A user's own file need not name every option.
            fixed.append(f"++{text.lstrip('+')}")
        else:
            fixed.append(text)
    _check_searchable(given)
    name = next(text.partition("=")[2] for text in reversed(overrides) if key_of(text) == "sweep")
    if name in choices("model") and "model" not in map(key_of, [*fixed, *given]):
        fixed.insert(0, f"model={name}")
    groups = {key: dimension[0] for key, dimension in given.items() if choices(key)}
    settings = compose_settings([*fixed, *as_overrides(groups)])
    options = _options(settings.get("sweep"), name)
    taken = set(map(key_of, [*fixed, *given]))
    space = {
        key: _from_config(key, value)
        for key, value in (flatten(options["space"]) if options["step"] == "search" else ())
        if key_of(key) not in taken
    } | given
    _check_searchable(space)
    if options["step"] != "search" and given:
        raise UserError(f"sweep.step={options['step']} takes one value of {next(iter(given))}, not a range.")
    if options["step"] == "search" and not space:
        raise UserError(
            f"sweep={name} leaves nothing to search. Add a range, as in 'model.lr=interval(0.01,0.1)', "
            "or train the settings given with sweep.step=test."
        )
    search = SearchSettings(fixed, settings | {"sweep": options}, options, space)
    if space:
        # A mistyped key would otherwise fail every trial.
        search.of_trial({key: dimension[0] for key, dimension in space.items()})
    return search


def _options(own: Any, name: str) -> dict[str, Any]:
    defaults = yaml.safe_load((CONF_DIR / "sweep" / "custom.yaml").read_text(encoding="utf-8"))
    if not isinstance(own, dict):
        raise UserError(f"conf/sweep/{name}.yaml must hold a `space`; see docs/sweeps.md.")
    for key in set(own) - set(defaults):
        raise UserError(
            f"sweep.{key} is not a setting.{suggestion(str(key), defaults)} Keys of sweep: {', '.join(defaults)}."
        )
    options = defaults | own
    if not isinstance(options["space"], dict):
        raise UserError(f"sweep.space must map each key to {_FORMS}.")
    Sweep.read(options)
    return options


def _check_searchable(space: Space) -> None:
    for key in space:
        if key_of(key).partition(".")[0] not in _SEARCHABLE:
            raise UserError(f"{key} cannot be searched; give it one value. A search may vary {', '.join(_SEARCHABLE)}.")


def _parse(text: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([text])[0]
    except HydraException as error:
        raise UserError(f"Cannot read {text}. A range is {_FORMS}.") from error


def _from_config(key: str, value: Any) -> Interval | list[str]:
    if isinstance(value, list) and value:
        return list(dict.fromkeys(map(_as_text, value)))
    return _dimension(_parse(f"{key}={value}"))


def _as_text(value: Any) -> str:
    """A plain value in Hydra's grammar."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, str):
        return _without_quotes(QuotedString(value, Quote.single).with_quotes())
    return json.dumps(value)


def _dimension(override: Override) -> Interval | list[str]:
    sweep, text = override.value(), override.input_line
    if not override.is_sweep_override() or not (isinstance(sweep, IntervalSweep) or override.is_discrete_sweep()):
        raise UserError(f"sweep.space: {text} is not a range. Write {_FORMS}.")
    log = "log" in getattr(sweep, "tags", ())
    if isinstance(sweep, IntervalSweep):
        low, high = sweep.start or 0, sweep.end or 0
        interval = Interval(low, high, log, 1 if isinstance(sweep.start, int) else None)
    elif isinstance(sweep, RangeSweep) and isinstance(whole := sweep.range(), range) and whole:
        interval = Interval(min(whole[0], whole[-1]), max(whole[0], whole[-1]), log, abs(whole.step))
    else:
        texts = list(dict.fromkeys(islice(override.sweep_string_iterator(), _MOST_CHOICES + 1)))
        if not 0 < len(texts) <= _MOST_CHOICES:
            raise UserError(f"{text} must have from 1 to {_MOST_CHOICES} values.")
        return [_without_quotes(each) for each in texts]
    if not -math.inf < interval.low <= interval.high < math.inf:
        raise UserError(f"{text} must run from a lower number to a higher one.")
    if log and (interval.low <= 0 or (interval.step or 1) > 1):
        raise UserError(f"{text}: a logarithmic range must start above 0, and cannot have a step.")
    return interval


def _without_quotes(text: str) -> str:
    """Hydra takes the option of a group only as a bare word."""
    word = text.strip("'\"")
    return word if word.isidentifier() and word.isascii() and _parse(f"key={word}").value() == word else text

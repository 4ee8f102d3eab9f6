"""The settings under `experiment`: named variants of a run, the parts that evaluate them, and the user's overrides."""

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from saad_dl.config.compose import Settings, choices, compose_settings, flatten
from saad_dl.errors import UserError, check_choice, check_number

_KEYS = ("name", "title", "only", "published_on", "shared", "evaluate", "data", "variants", "parts")
_PART_KEYS = (
    "title",
    "variants",
    "evaluate",
    "retest",
    "published",
    "data",
    "no_reader",
    "n_classes",
    "shared",
    "ignores",
)
_FIGURE_KEYS = ("model", "value", "source", "metric", "statistic", "window_s", "smoother", "condition")
_METRICS = ("accuracy", "mesd_s", "switch_time_s")


@dataclass(frozen=True)
class Part:
    """One evaluation of some variants: an entry of `experiment.parts`.

    Attributes
    ----------
    title, variants
        Its heading and what it compares; all variants by default.
    evaluate, retest
        Overrides of `evaluate.py`, whose smoothing and baselines are off by default, and its `retest`.
    published
        Figures with `model`, `value` and `source`; optionally `metric` (`accuracy` as a fraction, `mesd_s` or
        `switch_time_s`), `statistic` (`mean`, `median`), `window_s`, `smoother`, `condition`. Lists run side by side.
    data, no_reader
        `data` replaces the preset's. `no_reader` names a missing data set; the part then runs on its own `data` only.
    n_classes
        The part is skipped on data with another number of classes.
    shared, ignores
        Overrides for all of its variants, and keys of the command line that it does not take.
    """

    name: str
    title: str
    variants: list[str]
    evaluate: list[str]
    retest: dict[str, Any] | None
    published: list[dict[str, Any]]
    data: dict[str, list[str]]
    no_reader: str | None
    n_classes: int | None
    shared: Sequence[str] = ()
    ignores: Sequence[str] = ()


@dataclass(frozen=True)
class Preset:
    """The settings under `experiment`. Overrides are written as on the command line, or as a YAML list.

    They apply in the order `shared`, `data`, the variant's, the user's. A user's split drops the preset's `split.`
    keys. `evaluate` holds overrides of `evaluate.py` for all parts, and `only` picks parts or variants; where the file
    has no `only`, write `+experiment.only=`.

    Attributes
    ----------
    published_on
        The data set on which published figures are shown.
    shared, data
        Overrides for all variants, and by a data set's name those that apply on it.
    variants
        Overrides by name, which is the model's in all tables. Equal variants share a folder below `runs/`.
    parts
        Those that `only` picks. Without any, one part compares all variants.
    """

    name: str
    title: str
    published_on: str | None
    shared: list[str]
    data: dict[str, list[str]]
    variants: dict[str, list[str]]
    parts: list[Part]


def read_preset(settings: Any, name: str) -> Preset:
    """Check the settings under `experiment`; `name` is that of their file."""
    settings = _mapping("experiment", settings, _KEYS)
    variants = _named_overrides("experiment.variants", settings.get("variants"))
    if not variants:
        raise UserError("experiment.variants is empty. Name at least one, as in `linear: model=fbcsp`.")
    written = _mapping("experiment.parts", settings.get("parts")) or {"comparison": {}}
    evaluate = _overrides("experiment.evaluate", settings.get("evaluate"))
    parts = [_part(key, value, list(variants), evaluate) for key, value in written.items()]
    name = str(settings.get("name") or name)
    return Preset(
        name=name,
        title=str(settings.get("title") or name),
        published_on=settings.get("published_on"),
        shared=_overrides("experiment.shared", settings.get("shared")),
        data=_named_overrides("experiment.data", settings.get("data")),
        variants=variants,
        parts=_picked(parts, _names(settings.get("only"))),
    )


def _part(name: str, settings: Any, variants: list[str], evaluate: list[str]) -> Part:
    key = f"experiment.parts.{name}"
    settings = _mapping(key, settings, _PART_KEYS)
    own = _names(settings.get("variants")) or variants
    for variant in own:
        check_choice(f"{key}.variants", variant, variants)
    retest = _mapping(f"{key}.retest", settings.get("retest"))
    models = [*own, *(f"{variant}, {label}" for variant in own for label in retest)]
    figures = settings.get("published") or []
    if not isinstance(figures, list):
        raise UserError(f"{key}.published must be a list of figures, each on a line that starts with '-'.")
    if settings.get("n_classes") is not None:
        check_number(f"{key}.n_classes", settings["n_classes"], 2, whole=True)
    return Part(
        name=name,
        title=str(settings.get("title") or name),
        variants=own,
        evaluate=[*evaluate, *_overrides(f"{key}.evaluate", settings.get("evaluate"))],
        retest=retest or None,
        published=[row for figure in figures for row in _figures(f"{key}.published", figure, models)],
        data=_named_overrides(f"{key}.data", settings.get("data")),
        no_reader=settings.get("no_reader"),
        n_classes=settings.get("n_classes"),
        shared=_overrides(f"{key}.shared", settings.get("shared")),
        ignores=_names(settings.get("ignores")),
    )


def _figures(key: str, figure: Any, models: Sequence[str]) -> list[dict[str, Any]]:
    """One row per published number: lists in a figure run side by side."""
    figure = {"metric": "accuracy", "statistic": "mean"} | _mapping(key, figure, _FIGURE_KEYS)
    if missing := [name for name in ("model", "value", "source") if name not in figure]:
        raise UserError(f"{key}: a figure lacks {', '.join(missing)}. Each needs model, value and source.")
    lengths = {len(value) for value in figure.values() if isinstance(value, list)}
    if len(lengths) > 1:
        raise UserError(f"{key}: the lists of the figure from {figure['source']} must be equally long.")
    rows = [
        {name: value[index] if isinstance(value, list) else value for name, value in figure.items()}
        for index in range(max(lengths, default=1))
    ]
    for row in rows:
        check_choice(f"{key}.model", row["model"], models)
        check_choice(f"{key}.metric", row["metric"], _METRICS)
        check_choice(f"{key}.statistic", row["statistic"], ("mean", "median"))
        check_number(f"{key}.value", row["value"], 0, 1 if row["metric"] == "accuracy" else float("inf"))
    return rows


def _picked(parts: list[Part], only: list[str]) -> list[Part]:
    """The named parts, or all; within them the named variants, or all."""
    part_names = [part.name for part in parts]
    variant_names = [variant for part in parts for variant in part.variants]
    for name in only:
        check_choice("experiment.only", name, dict.fromkeys([*part_names, *variant_names]))
    if wanted := set(only) & set(part_names):
        parts = [part for part in parts if part.name in wanted]
    if variants := [name for name in only if name not in part_names]:
        if absent := [name for name in variants if not any(name in part.variants for part in parts)]:
            raise UserError(f"experiment.only: the parts that it names do not hold {', '.join(absent)}.")
        parts = [replace(part, variants=[v for v in part.variants if v in variants]) for part in parts]
    return [part for part in parts if part.variants]


def _mapping(key: str, value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise UserError(f"{key} must map names to settings, but it is {value!r}. See docs/papers.md.")
    mapping = {str(name): item for name, item in (value or {}).items()}
    for name in mapping if known is not None else ():
        check_choice(f"{key} key", name, known or ())
    return mapping


def _names(value: Any) -> list[str]:
    names = [] if value is None else value if isinstance(value, list) else [value]
    return list(dict.fromkeys(map(str, names)))


def _named_overrides(key: str, value: Any) -> dict[str, list[str]]:
    return {name: _overrides(f"{key}.{name}", item) for name, item in _mapping(key, value).items()}


def _overrides(key: str, value: Any) -> list[str]:
    """A list of overrides, from such a list or from one text as on a command line."""
    try:
        items = shlex.split(value) if isinstance(value, str) else [] if value is None else value
    except ValueError as error:
        raise UserError(f"{key}: {error} in {value!r}.") from error
    if not isinstance(items, list) or not all(
        isinstance(item, str) and ("=" in item or item.startswith("~")) for item in items
    ):
        raise UserError(
            f"{key} must be overrides such as `model=cnn window_s=[1,2]`, with no space inside one, "
            f"but it is {value!r}."
        )
    return items


def key_of(override: str) -> str:
    """`a.b` of `+a.b=1`, and `test_data` of `data@test_data=dtu`."""
    return override.partition("=")[0].lstrip("+~").rpartition("@")[2]


def _chooses_group(override: str) -> bool:
    group = override.partition("=")[0].lstrip("+~").partition("@")[0]
    return group.isidentifier() and bool(choices(group))


def layered(overrides: Sequence[str]) -> list[str]:
    """The last override of each key. Another choice of a group, as in `split=x`, forgets its earlier keys."""
    by_key: dict[str, str] = {}
    for override in overrides:
        key = key_of(override)
        if _chooses_group(override) and by_key.get(key) != override:
            by_key = {name: item for name, item in by_key.items() if not name.startswith(f"{key}.")}
        by_key[key] = override
    return list(by_key.values())


def compose_variants(
    variants: Sequence[Sequence[str]], users: Sequence[str], ignored: Sequence[Collection[str]] = ()
) -> list[Settings]:
    """Compose each list of overrides, followed by the user's.

    A key that only some variants have, such as `model.patience`, is given to those alone. For each
    variant, `ignored` may list keys that it counts as not having.
    """
    # The preset's file stays chosen, since it may set defaults; its own keys have done their work.
    users = [item for item in users if not key_of(item).startswith("experiment.")]
    groups = [item for item in users if _chooses_group(item)]
    values = [item for item in users if item not in groups]
    composed: dict[tuple[str, ...], Settings] = {}

    def compose(overrides: Sequence[str]) -> Settings:
        if (key := tuple(overrides)) not in composed:
            composed[key] = compose_settings(key) | {"experiment": None}
            composed[key].pop("models", None)
        return composed[key]

    # The preset has already fitted its `data.` keys to the user's choice of data.
    data = [item for item in groups if key_of(item) == "data"]
    bases = [layered([*data, *variant, *groups]) for variant in variants]
    keys = [
        dict(flatten(compose(sorted(item for item in base if _chooses_group(item) or item.startswith("+")))))
        for base in bases
    ]
    for own, names in zip(keys, ignored, strict=False):
        for name in names:
            own.pop(name, None)
    held = {key_of(item) for item in values if any(key_of(item) in own for own in keys)}
    return [
        compose(layered([*base, *(v for v in values if key_of(v) in own or key_of(v) not in held)]))
        for base, own in zip(bases, keys, strict=True)
    ]

"""A variant's settings: the preset's layers of overrides, with the user's on top."""

from collections.abc import Sequence

from saad_dl.experiment.config import Settings, choices, compose_settings, flatten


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


def compose_variants(variants: Sequence[Sequence[str]], users: Sequence[str]) -> list[Settings]:
    """Compose each list of overrides, followed by the user's.

    A key that only some variants have, such as `model.patience`, is given to those alone.
    """
    # The preset's file stays chosen, since it may set defaults; its own keys have done their work.
    users = [item for item in users if not key_of(item).startswith("experiment.")]
    groups = [item for item in users if _chooses_group(item)]
    values = [item for item in users if item not in groups]
    composed: dict[tuple[str, ...], Settings] = {}

    def compose(overrides: Sequence[str]) -> Settings:
        if (key := tuple(overrides)) not in composed:
            composed[key] = compose_settings(key) | {"experiment": None}
        return composed[key]

    # The preset has already fitted its `data.` keys to the user's choice of data.
    data = [item for item in groups if key_of(item) == "data"]
    bases = [layered([*data, *variant, *groups]) for variant in variants]
    keys = [
        dict(flatten(compose(sorted(item for item in base if _chooses_group(item) or item.startswith("+")))))
        for base in bases
    ]
    held = {key_of(item) for item in values if any(key_of(item) in own for own in keys)}
    return [
        compose(layered([*base, *(v for v in values if key_of(v) in own or key_of(v) not in held)]))
        for base, own in zip(bases, keys, strict=True)
    ]

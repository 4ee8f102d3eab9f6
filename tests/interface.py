"""Describe all that the package offers. Run as a script, it prints the record of a release for tests/released/."""

import ast
import importlib
import inspect
import json
import re
import sys
from pathlib import Path

import yaml

import saad_dl

PACKAGE = Path(saad_dl.__file__).parent
CONF = PACKAGE.parent / "conf"


def parameters(function):
    """[name, kind, default] of each; the default is None if there is none, and "?" if it is no plain value."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, str | int | float | tuple | None) else "?"

    return [[each.name, each.kind.name, default(each.default)] for each in found]


def flags(program):
    return sorted(set(re.findall(r'"(--?[a-z][\w-]*)"', (PACKAGE / "cli" / f"{program}.py").read_text())))


def config_keys(path):
    """The dotted keys of a config file, with their values. A preset's or search's content is not an interface."""

    def flat(value, prefix):
        if isinstance(value, dict) and value and prefix not in ("experiment.", "space."):
            return {key: leaf for name, item in value.items() for key, leaf in flat(item, f"{prefix}{name}.").items()}
        return {prefix[:-1]: value}

    keys = flat(yaml.safe_load(path.read_text()) or {}, "")
    return {key: value for key, value in keys.items() if key not in ("", "defaults")}


def _defined(path):
    for node in ast.parse(path.read_text()).body:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        for each in (item for target in targets for item in getattr(target, "elts", [target])):
            yield getattr(each, "name", getattr(each, "id", "_"))


def _describe(value):
    if not (inspect.isclass(value) or inspect.isfunction(value)):
        return {}
    members = {}
    for base in getattr(value, "__mro__", ()):
        for name in vars(base) if base.__module__.startswith("saad_dl") else ():
            if not name.startswith("_"):
                member = getattr(value, name, None)
                members[name] = parameters(member) if inspect.isroutine(member) else None
    return {"parameters": parameters(value)} | ({"members": members} if members else {})


def describe():
    names = {}
    for path in sorted(PACKAGE.rglob("*.py")):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
        module = importlib.import_module(name)
        public = {*_defined(path), *getattr(module, "__all__", ())} - {"logger"}
        names[name] = {key: _describe(getattr(module, key)) for key in sorted(public) if not key.startswith("_")}
    configs = {path.relative_to(CONF).as_posix(): config_keys(path) for path in sorted(CONF.rglob("*.yaml"))}
    return {
        "names": names,
        "config_keys": {name: sorted(keys) for name, keys in configs.items()},
        "targets": sorted({v for keys in configs.values() for key, v in keys.items() if key.endswith("_target_")}),
        "flags": {program: flags(program) for program in ("predict", "dashboard")},
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": ' + ("{\n" + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}")
        if isinstance(part, dict)
        else f'"{title}": {json.dumps(part)}'
        for title, part in describe().items()
    )
    sys.stdout.write("{\n" + ",\n".join(sections) + "\n}\n")

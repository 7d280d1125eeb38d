"""Scenarios from TOML files and `KEY=VALUE` settings, and back to TOML."""

import os
import re
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from distkkf.scenario.arguments import check_arguments
from distkkf.scenario.keys import (
    advice_on_unknown,
    annotation_of,
    dotted,
    is_list,
    leaf_types,
    name_of,
)
from distkkf.scenario.pins import input_files, plugin_file
from distkkf.scenario.schema import NEIGHBOUR_GRAPHS, PLUGIN_KEYS, Scenario
from distkkf.scenario.toml_text import Key, check_escapes, read_toml
from distkkf.support.errors import InputError, suggest
from distkkf.support.text import place, printable, quoted


@dataclass(frozen=True)
class _Origins:
    """Where each value came from: a line of the file, or an override."""

    path: Path | None = None
    lines: dict[Key, int] = field(default_factory=dict)
    overridden: list[Key] = field(default_factory=list)

    def error(self, key: Key, cause: str) -> InputError:
        prefixes = [key[:length] for length in range(len(key), 0, -1)]
        line = next((self.lines[prefix] for prefix in prefixes if prefix in self.lines), None)
        if line is None or any(prefix in self.overridden for prefix in prefixes):
            return InputError(f"setting {printable(dotted(key))}: {cause}")
        return InputError(f"{place(self.path, line)}: {printable(dotted(key))}: {cause}")


def load_scenario(
    path: str | Path | None = None, overrides: Mapping[str, object] | None = None
) -> Scenario:
    """Read a scenario file, or take the defaults, and apply overrides by dotted key.

    File names become absolute: those in the file start from its folder, and those in overrides
    from the working directory. An override of None restores the default.
    """
    check_arguments(path=path, overrides=overrides or None)
    if path is None:
        return _build({}, overrides or {}, _Origins())
    values, lines = read_toml(Path(path))
    if not values:
        what = "this scenario file is empty, so it changes none of the defaults"
        warnings.warn_explicit(what, UserWarning, printable(path), 0)
    origins = _Origins(Path(path), lines)
    values = _prepared(values, (), Path(path).absolute().parent, origins)
    return _build(values, overrides or {}, origins)


def with_overrides(scenario: Scenario, overrides: Mapping[str, object]) -> Scenario:
    """Return a changed copy. Keys that were never set stay unset."""
    return _build(plain(scenario), overrides, _Origins())


def anchored(settings: Mapping[str, object], folder: Path) -> dict[str, Any]:
    """Return settings by dotted key, with their file names starting from `folder`."""
    return {k: _prepared(plain(v), _split(k), folder, _Origins()) for k, v in settings.items()}


def parse_setting(text: str) -> tuple[str, object]:
    """Split `KEY=VALUE`."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"setting {quoted(text)}: expected KEY=VALUE, as in probing.paths=30")
    key, parsed = key.strip(), parse_value(value)
    takes_text = leaf_types(annotation_of(_split(key))) <= {str, Path}
    # A node named 1.10 is not the number 1.1.
    return key, value.strip() if takes_text and isinstance(parsed, int | float) else parsed


def parse_value(text: str) -> object:
    """Read a TOML value; anything else is a bare string."""
    text = text.strip()
    try:
        [value] = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    # No key takes a date, and a bare "1#2" is a name rather than a number with a comment.
    is_whole = isinstance(value, str | list | dict) or "#" not in text
    return value if is_whole and isinstance(value, str | int | float | list | dict) else text


def to_toml(scenario: Scenario, folder: Path | None = None, defaults: bool = True) -> str:
    """Write every key that has a value, or without `defaults` those that were set.

    For a file in `folder`, file names are relative, so that the two can be moved together.
    """
    values = scenario.model_dump(mode="json", exclude_none=True, exclude_unset=not defaults)
    for key, file in input_files(scenario).items() if folder else ():
        section, name = key.split(".")
        relative = os.path.relpath(file.parent.resolve() / file.name, Path(folder or "").resolve())
        relative = relative if relative.startswith("../") else f"./{relative}"
        values[section][name] = values[section][name].replace(str(file), relative, 1)
    for table in values, *(values.get(name, {}) for name in ("delays", "scheme", "consensus")):
        for key in "inputs", "columns", "options":
            if not table.get(key, True):
                del table[key]
    return tomli_w.dumps(values)


def flattened(tables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values of nested tables by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        name = prefix + key
        flat |= flattened(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat


def _split(name: str) -> Key:
    return tuple(int(part) if part.isdecimal() else part for part in name.split("."))


def _build(values: dict[str, Any], overrides: Mapping[str, object], origins: _Origins) -> Scenario:
    for name, value in overrides.items():
        key = _split(name)
        origins.overridden.append(key)
        if isinstance(pins := values.get("inputs"), dict):  # an input that is named anew is free
            values["inputs"] = {k: pin for k, pin in pins.items() if _split(k)[: len(key)] != key}
        _assign(values, key, _prepared(plain(value), key, Path.cwd(), origins), origins)
    try:
        return Scenario.model_validate(values)
    except ValidationError as error:
        # A misspelt key also causes the errors about what is then missing.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise _explain(first, origins) from None


def plain(value: Any) -> Any:
    """Copy a value into the dicts, lists and scalars that TOML gives."""
    if isinstance(value, BaseModel):
        return {name: plain(item) for name, item in value if name in value.model_fields_set}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value  # NumPy


def _prepared(value: Any, key: Key, folder: Path, origins: _Origins) -> Any:
    """Make file names absolute, and settle the conversions that pydantic would get wrong."""
    annotation = annotation_of(key)
    if value is None or (key and annotation is None):
        return value
    if is_list(annotation) and isinstance(key[-1], str) and not isinstance(value, list):
        if isinstance(value, str) and value.startswith(("[", "{")):
            raise origins.error(key, f"{quoted(value)} is not a TOML list; text needs quotes")
        value = [value]
    if isinstance(value, dict):
        return {
            name: _prepared(item, (*key, name), folder, origins) for name, item in value.items()
        }
    if isinstance(value, list):
        return [_prepared(item, (*key, at), folder, origins) for at, item in enumerate(value)]
    return _prepared_scalar(value, key, folder, origins)


def _prepared_scalar(value: Any, key: Key, folder: Path, origins: _Origins) -> Any:
    types = leaf_types(annotation_of(key))
    if isinstance(value, bool) and bool not in types:
        if types & {int, float}:
            raise origins.error(key, f"expected a number, but got {str(value).lower()}")
        return value
    try:
        if name_of(key) in PLUGIN_KEYS and (file := plugin_file(str(value))):
            return _absolute(file, folder) + value.removeprefix(file)
        if isinstance(value, str | int | float) and _names_a_file(key, str(value), folder):
            return _absolute(str(value), folder)
    except (ValueError, RuntimeError) as error:
        raise origins.error(key, str(error)) from None
    return value


def _names_a_file(key: Key, text: str, folder: Path) -> bool:
    if name_of(key) not in ("network.topology", "consensus.neighbours"):
        return Path in leaf_types(annotation_of(key))
    if text in NEIGHBOUR_GRAPHS:
        return False
    # No TopoHub key or built-in graph has a dot, a backslash or a space.
    return not re.fullmatch(r"[\w/-]{1,100}", text) or (folder / text).is_file()


def _absolute(file_name: str, folder: Path) -> str:
    if not file_name.strip():
        raise ValueError("the file name is empty")
    check_escapes(file_name)
    if os.sep == "/" and "\\" in file_name and not os.path.lexists(folder / file_name):
        if re.match(r"[A-Za-z]:|\\\\", file_name):
            raise ValueError(f"{quoted(file_name)} is a Windows path; name the file on this system")
        file_name = file_name.replace("\\", "/")
    path = folder / Path(file_name).expanduser()
    return os.path.realpath(path) if ".." in path.parts else str(path)


def _assign(values: Any, key: Key, value: object, origins: _Origins) -> None:
    """Set one key. A list position may be the next free one."""
    for depth, part in enumerate(key):
        if isinstance(values, list) != isinstance(part, int):
            wanted = "a position such as 0" if isinstance(values, list) else "a key"
            raise origins.error(key, f"expected {wanted} in place of {quoted(part)}")
        if isinstance(part, int):
            if part > len(values):
                raise origins.error(key, f"the next free position in this list is {len(values)}")
            values += [None] * (part == len(values))
        elif annotation_of(key[: depth + 1]) is None:
            raise origins.error(key, f"unknown key; {advice_on_unknown(key)}")
        else:
            values.setdefault(part, None)
        if depth == len(key) - 1:
            values[part] = value
            if value is None:
                del values[part]
        else:
            if not isinstance(values[part], dict | list):
                holds_list = isinstance(part, str) and is_list(annotation_of(key[: depth + 1]))
                values[part] = [] if holds_list else {}
            values = values[part]


def _explain(problem: Mapping[str, Any], origins: _Origins) -> InputError:
    key, kind, value = problem["loc"], problem["type"], problem["input"]
    if kind == "extra_forbidden":
        return origins.error(key, f"unknown key; {advice_on_unknown(key)}")
    while key and annotation_of(key) is None:  # pydantic appends the member of a union
        key = key[:-1]
    if kind == "value_error":
        return origins.error(key, str(problem["ctx"]["error"]))
    if kind == "missing":
        return origins.error(key, "a value is required")
    if kind == "model_type":
        return origins.error(key, f"expected a table of keys, but got {quoted(value)}")
    expected = re.sub("^Input should", "should", problem["msg"]).split(", unable")[0]
    cause = f"{expected.replace('Tuple', 'the list')}, but is {quoted(value)}"
    if kind == "literal_error":
        cause += suggest(str(value), re.findall("'(.*?)'", problem["ctx"]["expected"]))
    return origins.error(key, cause)

"""Settings from a YAML file and from `KEY=VALUE` assignments, checked, with errors that name their source."""

import difflib
import re
import reprlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from d2swarm_core.errors import InputError
from d2swarm_core.files import parse_yaml, read_text
from d2swarm_core.settings import Settings
from d2swarm_core.settings.section import Section

FORMAT = 1


def load_settings(
    file: Path | None = None, assignments: Iterable[str] = (), values: Mapping[str, Any] | None = None
) -> Settings:
    """The defaults, changed by the file, then by the assignments, then by `values`, whose keys are dotted."""
    changes = [(key, value, str(file)) for key, value in _read_file(file)] if file else []
    changes += [(*_parse_assignment(text), f"--set {text}") for text in assignments]
    changes += [(key, value, "the given options") for key, value in _flattened(values or {})]
    tree: dict[str, Any] = {}
    for key, value, source in changes:
        _require_known(key, source)
        *sections, name = key.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[name] = value
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        raise _explain(error, {key: source for key, _, source in changes}) from None


def fields(section: type[Section] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting, by its dotted key."""
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from fields(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name, field


def _read_file(file: Path) -> list[tuple[str, Any]]:
    text = read_text(file)
    tree, spelt = (_unwrapped(parse_yaml(text, str(file), as_text=as_text)) for as_text in (False, True))
    if not isinstance(tree, dict):
        raise InputError(f"{file} holds {reprlib.repr(tree)}, not settings. `d2swarm config` prints a valid file.")
    changes, spellings = list(_flattened(tree)), dict(_flattened(spelt))
    if repeated := [key for key, count in Counter(key for key, _ in changes).items() if count > 1]:
        raise InputError(f"{file} sets '{repeated[0]}' twice. Keep one.")
    _require_format(str(spellings.get("format") or FORMAT), file)
    known = dict(fields())
    changes = [(key, _fitted(known.get(key), value, spellings.get(key))) for key, value in changes if key != "format"]
    # A key without a value leaves the default, unless the setting can be none.
    return [(k, value) for k, value in changes if value is not None or k not in known or _takes(known[k], type(None))]


def _unwrapped(tree: Any) -> Any:
    """A ROS 2 parameter file has the settings under a node's name."""
    inner = next(iter(tree.values())) if isinstance(tree, dict) and len(tree) == 1 else None
    tree = inner["ros__parameters"] if isinstance(inner, dict) and list(inner) == ["ros__parameters"] else tree
    return {} if tree is None else tree


def _require_format(version: str, file: Path) -> None:
    found = re.fullmatch(r"v?(\d+)([.,]0*)?", version.strip())
    if not found or int(found[1]) != FORMAT:
        advice = "Upgrade d2swarm, or correct that line" if found and int(found[1]) > FORMAT else "Correct that line"
        raise InputError(f"{file} has format {version[:20]}, and this d2swarm reads format {FORMAT}. {advice}.")


def _takes(field: FieldInfo, kind: type) -> bool:
    return field.annotation is kind or kind in get_args(field.annotation)


def _fitted(field: FieldInfo | None, value: Any, spelling: Any) -> Any:
    """The value as its setting's type has it, where the way in which it is written leaves no doubt."""
    if field is None or value is None or not isinstance(spelling, str):
        return value
    origin, arguments, word = get_origin(field.annotation), get_args(field.annotation), spelling.strip()
    if origin is tuple:
        return re.split(r"\s*,\s*", word) if word else []
    if origin is Literal:
        return next((each for each in arguments if str(each).lower() == word.lower()), value)
    if _takes(field, str):
        return spelling  # YAML would turn a key such as 007 into a number
    if _takes(field, float) and re.fullmatch(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))", word):  # 1,000 could be either
        return word.replace(",", ".")
    return None if word == "None" else value


def _flattened(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        key = prefix + str(name).strip().lower().replace("-", "_")
        if (key in Settings.model_fields or _keys_under(key)) and (value is None or isinstance(value, Mapping)):
            yield from _flattened(value or {}, f"{key}.")
        else:
            yield key, value


def _parse_assignment(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise InputError(f"--set {text}: expected KEY=VALUE, such as comm.mode=greedy.")
    field = dict(fields()).get(key)
    if field and field.annotation in (str, str | None) and value != "null":
        return key, value  # YAML would turn a key such as 007 into a number
    return key, parse_yaml(value, f"--set {text}")


def _keys_under(section: str) -> list[str]:
    return [key for key, _ in fields() if key.startswith(f"{section}.")]


def _require_known(key: str, source: str) -> None:
    known = [name for name, _ in fields()]
    if key in known:
        return
    if inside := _keys_under(key):
        raise InputError(f"In {source}: '{key}' is a group of settings and takes no value. Try '{inside[0]}'.")
    same_name = [name for name in known if name.rpartition(".")[2] == key.rpartition(".")[2]]
    nearest = same_name or difflib.get_close_matches(key.lower(), [*known, *Settings.model_fields], 1, 0.4)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    raise InputError(f"In {source}: there is no setting '{key}'.{hint} `d2swarm config` lists them all.")


def _explain(error: ValidationError, sources: dict[str, str]) -> InputError:
    first = error.errors()[0]
    where = ".".join(map(str, first["loc"]))
    if first["type"] == "value_error":  # a section's own check, which says it all
        return InputError(f"In the settings, {where}: {first['msg'].removeprefix('Value error, ').rstrip('.')}.")
    source = next((source for key, source in sources.items() if f"{where}.".startswith(f"{key}.")), "the settings")
    return InputError(f"In {source}: {where} cannot be {reprlib.repr(first['input'])}. {first['msg']}.")

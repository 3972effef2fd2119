"""Settings as a commented YAML file."""

import inspect
import json
import textwrap
from collections.abc import Iterator
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from d2swarm_core.settings import Settings
from d2swarm_core.settings.loading import FORMAT
from d2swarm_core.settings.section import Section

_SIGNS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}


def as_yaml(settings: Settings) -> str:
    """Secrets are left out."""
    head = ["# d2swarm settings. Keep only the lines that you change, and better defaults will reach you.", ""]
    return "\n".join([*head, f"format: {FORMAT}", *_lines(settings, "")]) + "\n"


def _lines(section: Section, indent: str) -> Iterator[str]:
    plain = section.model_dump(mode="json")
    for name, field in type(section).model_fields.items():
        value = getattr(section, name)
        if not isinstance(value, Section):
            yield from _comment(f"{field.description or ''} {_allowed(field)}", indent)
            yield f"{indent}{name}: {json.dumps(plain[name])}" if name in plain else f"{indent}# {name}: (never shown)"
        elif type(value).model_fields:
            yield ""
            yield from _comment(inspect.getdoc(value) or "", indent)
            yield f"{indent}{name}:"
            yield from _lines(value, indent + "  ")


def _allowed(field: FieldInfo) -> str:
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    bounds = [
        f"{sign} {getattr(rule, key)}" for rule in field.metadata for key, sign in _SIGNS.items() if hasattr(rule, key)
    ]
    text = " | ".join(map(str, choices)) or ", ".join(bounds)
    return f"({text})" if text else ""


def _comment(text: str, indent: str) -> list[str]:
    return textwrap.wrap(" ".join(text.split()), 110, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")

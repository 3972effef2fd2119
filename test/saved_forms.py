"""A YAML file as editors, web pages and other programs leave it. Each form maps its text to bytes."""

import json
import re
import textwrap

import yaml


def _text(change):
    return lambda text: change(text).encode()


def _replaced(pattern, replacement):
    return _text(lambda text: re.sub(pattern, replacement, text, flags=re.MULTILINE))


def _encoded(encoding, comment="20 °C"):
    return lambda text: f"# {comment}\n{text}".encode(encoding)


FORMS = {
    **{name: _encoded(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")},
    **{name: _encoded(name) for name in ("cp1252", "mac-roman", "cp437")},
    **{name: _encoded(name, "校正") for name in ("shift-jis", "gbk")},
    **{f"lines end in {end!r}": _replaced("\n", end) for end in ("\r\n", "\r", "\r\r\n", " \t\n", "\u2028")},
    "colours in a comment": _text(lambda text: f"# \x1b[1mbold\x1b[0m\n{text}"),
    "end-of-file mark": _text(lambda text: f"{text}\x1a"),
    "page break": _text(lambda text: f"\f\n{text}"),
    "document marks": _text(lambda text: f"%YAML 1.1\n---\n{text}...\n"),
    "stray document mark": _text(lambda text: f"---\n{text}---\n"),
    "code fence": _text(lambda text: f"```yaml\n{text}```\n"),
    "all indented": _text(lambda text: textwrap.indent(f"---\n{text}", "    ")),
    "tabs": _replaced("^  ", "\t"),
    "one tab among spaces": _text(lambda text: "\n\t".join(text.rsplit("\n  ", 1))),
    "tab after the colon": _replaced(": ", ":\t"),
    "no space after the colon": _replaced(": ", ":"),
    "space before the colon": _replaced(":(?=\\s)", " :"),
    "equals signs": _replaced(": ", " = "),
    "wide colons": _replaced(":( |$)", "\uff1a"),
    "no-break spaces": _replaced(" ", "\xa0"),
    "thin spaces": _replaced(": ", ":\u2009"),
    "zero-width spaces": _replaced("^", "\u200b"),
    "typographic minus": _replaced("-(?=\\d)", "\u2212"),
    "dashes": _replaced("-", "\u2013"),
    "quoted values": _replaced(": ([\\w./-]+)$", ': "\\1"'),
    "typographic quotes": _replaced(": ([\\w./-]+)$", ": \u201c\\1\u201d"),
    "decimal commas": _replaced(": (-?\\d)\\.(\\d+)$", ": \\1,\\2"),
    "capitals": _replaced("^ *\\w+:", lambda found: found[0].upper()),
    "slashed comments": _text(lambda text: f"// mine\n{text}"),
    "flow style": _text(lambda text: yaml.safe_dump(yaml.safe_load(text), default_flow_style=True)),
    "JSON": _text(lambda text: json.dumps(yaml.safe_load(text), indent="\t")),
}

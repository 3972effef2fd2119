"""Rewrites what editors, web pages and OpenCV do to YAML, where it can mean one thing only. Line numbers stay."""

import json
import re
import textwrap

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad\f\v"))
_SPACES = dict.fromkeys((0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000), " ")
_LINE_ENDS = dict.fromkeys((0x85, 0x2028, 0x2029), "\n")
_DASHES = "\u2010\u2011\u2012\u2013\u2014\u2212"
_REWRITES = (
    (r"^[ \t]*(```\w*|%YAML[: ].*)[ \t]*$", ""),
    (r"^([ \t]*)(//|;)(?!.*:(\s|$))", r"\1#"),
    (r"(?<![^\s])#.*[\0-\x08\x0e-\x1f\x7f-\x9f].*", lambda found: re.sub(r"[\0-\x1f\x7f-\x9f]", " ", found[0])),
    (rf"(?:(?<![^\s\[,:])|(?<=\d[eE]))[{_DASHES}](?=[\d.])", "-"),
    (rf"^([ \t]*)[{_DASHES}](?= )", r"\1-"),
    (r"(?<![^\s\[{,:])[\u201c\u201d\u201e\u2018\u2019]([^'\n]*?)[\u201c\u201d\u2018\u2019](?![^\s\]},:])", r"'\1'"),
    (r"^([ \t]*[A-Za-z][\w.]*)\uff1a", r"\1: "),
    (r"(?<=\d)\uff0c", ", "),
    (r"^([ \t]*[A-Za-z][\w.]*):(?=\[)", r"\1: "),
)
_TIGHT_PAIR = re.compile(r"([ \t]*[A-Za-z][\w.]*)(?::(?=[^\s])|[ \t]*=[ \t]*)(?!.*:(\s|$))")
_STRUCTURED = re.compile(r"\s*(#.*|[^#]*:\s*(#.*)?|---\s*|)")  # a line after which no text goes on


def repaired(text: str) -> str:
    text = text.translate(_INVISIBLE | _SPACES | _LINE_ENDS).rstrip("\x1a\0")
    if text.lstrip().startswith("{") and _is_json(text):  # YAML lacks only its tabs and its unspaced colons
        return re.sub(r'("(?:[^"\\]|\\.)*")\s*(:?)', lambda found: found[1] + (": " if found[2] else ""), text)
    is_opencv = bool(re.search(r"(?m)^\s*%YAML:", text))
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.MULTILINE)
    if is_opencv:
        text = re.sub(r"(?m)^([ \t]*[A-Za-z][\w.]*):(?=\S)", r"\1: ", text)
    return _with_spaced_pairs(textwrap.dedent(text))


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _with_spaced_pairs(text: str) -> str:
    """`key:value` and `key = value`, but not inside brackets, nor in text that goes on from the line before."""
    lines, depth, text_indent = text.split("\n"), 0, None
    for n, line in enumerate(lines):
        indent = len(line) - len(line.lstrip())
        goes_on = text_indent is not None and indent > text_indent
        if not depth and not goes_on and (found := _TIGHT_PAIR.match(line)):
            lines[n] = line = f"{found[1]}: {line[found.end() :]}"
        code = re.sub(r"'[^']*'|\"[^\"]*\"|(?<!\S)#.*", "", line)
        depth = max(depth + code.count("[") + code.count("{") - code.count("]") - code.count("}"), 0)
        if line.strip() and not goes_on:
            text_indent = None if _STRUCTURED.fullmatch(line) else indent
    return "\n".join(lines)

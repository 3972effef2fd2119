"""The one place that reads users' text and YAML files, however they were saved."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

import yaml

from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_TEXT_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from d2swarm_core.yaml_repairs import repaired

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = "d2swarm_legacy"
REPEATED = object()


def _as_western_code_page(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 stand in comments and units, such as ° and ², so a wrong code page changes no value."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_LEGACY, _as_western_code_page)


def find(folder: Path, relative: str) -> Path | None:
    """The file or folder at this place below `folder`, in any letter case."""
    for part in relative.split("/"):
        if part == "..":
            folder = folder.resolve().parent
        elif (folder / part).exists():
            folder /= part
        elif folder.is_dir() and (same := [each for each in folder.iterdir() if each.name.lower() == part]):
            folder = same[0]
        else:
            return None
    return folder


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open for reading, in the encoding that the file's first bytes show."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file." if path.exists() else f"There is no file {path}.")
        with path.open("rb") as binary:
            head = binary.read(64)
        with path.open(encoding=_encoding(head), errors=_LEGACY) as text:
            yield text
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if any(head) and not any(head[1::4] + head[2::4]):
        return "utf-32-le" if head[0] else "utf-32-be"
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8-sig"


def read_text(path: Path) -> str:
    """A whole configuration or calibration file."""
    with open_text(path) as file:
        text = file.read(MAX_TEXT_BYTES + 1)
    if len(text) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_TEXT_BYTES >> 10} KiB for a settings or calibration file.")
    return text


def read_yaml(path: Path, mark_repeats: bool = False) -> Any:
    return parse_yaml(read_text(path), str(path), mark_repeats)


def parse_yaml(text: str, origin: str, mark_repeats: bool = False, as_text: bool = False) -> Any:
    """Plain data from YAML, OpenCV's variety of it, or JSON. Nothing is evaluated.

    A key with two different values is an error. With `mark_repeats`, for files of which only a part is read, it gets
    the value REPEATED instead. With `as_text`, numbers and the like stay as they are spelt.
    """
    text = repaired(text)
    try:
        return _parse(text.expandtabs(4), origin, mark_repeats, as_text)
    except InputError as error:
        if not (tab := re.search(r"(?m)^ *\t", text)):
            raise
        readings = []
        for width in (2, 8):
            with suppress(InputError):
                readings.append(_parse(text.expandtabs(width), origin, mark_repeats, as_text))
        if readings and readings[0] == readings[-1]:
            return readings[0]
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(
            f"{error} Line {line} is indented with a tab. Use spaces, and as many as its neighbours."
        ) from None


def _parse(text: str, origin: str, mark_repeats: bool, as_text: bool) -> Any:
    try:
        loader, documents = _Loader(text, mark_repeats, as_text), []
        while loader.check_node():
            root = loader.get_node()
            if root is not None and root.value != "":  # a stray --- makes an empty document
                documents.append(root)
        if len(documents) > 1:
            problem = "a second document begins after ---; keep one"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=documents[1].start_mark)
        return loader.construct_document(documents[0]) if documents else None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        seen = "".join(text.split("\n")[line : line + 1]).strip()[:80]
        raise InputError(f"{origin}, line {line + 1}: {error.problem}. The line reads {seen!r}.") from error
    except (yaml.YAMLError, ValueError, TypeError, AttributeError, LookupError, OverflowError) as error:
        # PyYAML's constructors let Python's own errors through, for a value that does not suit its tag.
        raise InputError(f"{origin} is not YAML text: {str(error).splitlines()[0]}.") from error


class _Loader(yaml.SafeLoader):
    def __init__(self, text: str, mark_repeats: bool, as_text: bool) -> None:
        super().__init__(text)
        self._mark_repeats, self._as_text = mark_repeats, as_text
        self._depth = self._values = 0
        self._extents: dict[int, tuple[int, int]] = {}  # values and levels in each finished node

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        is_text = self._as_text and isinstance(node, yaml.ScalarNode) and not node.tag.endswith(":null")
        return node.value if is_text else super().construct_object(node, deep)

    def fetch_more_tokens(self) -> None:
        if self.flow_level > MAX_YAML_DEPTH:
            raise self._error(f"the nesting is over the limit of {MAX_YAML_DEPTH} levels")
        super().fetch_more_tokens()

    def compose_node(self, parent: Any, index: Any) -> Any:
        is_alias = self.check_event(yaml.AliasEvent)
        self._depth += 1
        if self._depth > MAX_YAML_DEPTH:
            raise self._error(f"the nesting is over the limit of {MAX_YAML_DEPTH} levels")
        node = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias and id(node) not in self._extents:
            raise self._error("an alias stands inside its own anchor")
        values, levels = self._extents[id(node)] = self._extents[id(node)] if is_alias else self._extent(node)
        self._values += values if is_alias else 1
        if self._values > MAX_YAML_VALUES:
            raise self._error(f"the file is over the limit of {MAX_YAML_VALUES} values")
        if levels > MAX_YAML_DEPTH:
            raise self._error(f"the nesting is over the limit of {MAX_YAML_DEPTH} levels")
        return node

    def _extent(self, node: Any) -> tuple[int, int]:
        if isinstance(node, yaml.ScalarNode):
            return 1, 1
        children = node.value if isinstance(node, yaml.SequenceNode) else [n for pair in node.value for n in pair]
        extents = [self._extents[id(child)] for child in children]
        return 1 + sum(values for values, _ in extents), 1 + max((levels for _, levels in extents), default=0)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen: dict[str, Any] = {}
        repeats: dict[Any, Any] = {}
        for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
            first = seen.setdefault(key.value, value) if isinstance(key, yaml.ScalarNode) else value
            if first.value != value.value:
                repeats[key.value] = REPEATED
                if not self._mark_repeats:
                    problem = f"'{key.value}' is set a second time, after line {first.start_mark.line + 1}; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep) | repeats

    def _error(self, problem: str) -> yaml.MarkedYAMLError:
        return yaml.MarkedYAMLError(problem=problem, problem_mark=self.get_mark())


_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.yaml_constructors["tag:yaml.org,2002:map"])
# YAML 1.1 takes 1e-4 for text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+0123456789.")
)

"""The reader of users' YAML."""

import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core.errors import InputError
from d2swarm_core.files import parse_yaml, read_yaml

NAMES = st.text("abcdefg_/é :,", max_size=6)
PLAIN = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | NAMES,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(NAMES, inner, max_size=4),
    max_leaves=15,
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_end(encoding, newline, tmp_path):
    text = "%YAML:1.0\n# at 20 °C\nname: été\nrate: 1e-4\nT: !!opencv-matrix\n\trows: 1\n\tdata:[1., 2]\n"
    (tmp_path / "a.yaml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert read_yaml(tmp_path / "a.yaml") == {"name": "été", "rate": 1e-4, "T": {"rows": 1, "data": [1, 2]}}


@given(st.dictionaries(NAMES, PLAIN, max_size=4))
def test_what_yaml_and_json_write_comes_back(data):
    assert parse_yaml(yaml.safe_dump(data), "") == data
    assert parse_yaml(json.dumps(data, indent="\t"), "") == data
    assert parse_yaml(json.dumps(data, separators=(",", ":")), "") == data


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: 'a' is set a second time, after line 1"),
        ("a: [1, 2\nb: 3", "line 2"),
        ("a: !!python/name:os.getcwd", "could not determine a constructor"),
        ("a: !!int x", "not YAML"),
        ("a: &x [*x]", "its own anchor"),
        ("a: \0b", "not YAML"),
    ],
)
def test_errors_name_the_place(text, words):
    with pytest.raises(InputError, match=f"^file.*{words}"):
        parse_yaml(text, "file")

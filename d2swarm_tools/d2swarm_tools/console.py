"""Printing on a console that is not UTF-8, such as cp1252 on Windows or ASCII in a container."""

import codecs
import io
import sys
import unicodedata

_SPELLINGS = {"²": "^2", "³": "^3", "°": " deg", "±": "+-", "µ": "u", "·": "*", "×": "x", "–": "-", "√": "sqrt "}
_SPELLINGS |= {"≈": "~", "≥": ">=", "≤": "<=", "→": "->", "χ": "chi", "σ": "sigma"}


def spell_out_unprintables() -> None:
    """From now on, what the console's encoding lacks is printed in ASCII."""
    codecs.register_error("d2swarm", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="d2swarm")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    unaccented = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SPELLINGS.get(character) or unaccented or "?", error.start + 1

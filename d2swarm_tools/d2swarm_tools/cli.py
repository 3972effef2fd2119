"""The `d2swarm` command. Each subcommand is the function `command` in commands/<name>.py."""

import importlib
import os
import sys
import tempfile
import traceback

import typer

from d2swarm_core.errors import InputError
from d2swarm_tools.console import spell_out_unprintables

_COMMANDS = (
    "demo",
    "run",
    "eval",
    "doctor",
    "calibrate",
    "sim",
    "pgo",
    "config",
    "model",
    "warm-up",
    "up",
    "play",
    "watch",
)
# The matrices and images are too small to gain from threads. Libraries read these when they are first imported.
_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


def main() -> None:
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    spell_out_unprintables()
    try:
        _application(sys.argv[1:2])(prog_name="d2swarm")
    except InputError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
    except Exception as error:
        sys.exit(_describe_bug(error))


def _application(first_argument: list[str]) -> typer.Typer:
    application = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    application.callback(help="Decentralised SLAM for drone swarms. Start with `d2swarm demo`.")(lambda: None)
    for name in [name for name in _COMMANDS if name in first_argument] or _COMMANDS:
        application.command(name)(importlib.import_module(f"d2swarm_tools.commands.{name.replace('-', '_')}").command)
    return application


def _describe_bug(error: Exception) -> str:
    with tempfile.NamedTemporaryFile(
        "w", encoding="utf-8", errors="replace", prefix="d2swarm-bug-", suffix=".txt", delete=False
    ) as file:
        traceback.print_exception(error, file=file)
    summary = f"{type(error).__name__}: {error}".splitlines()[0]
    return f"d2swarm met a bug of its own: {summary}\nPlease report it, with {file.name}."

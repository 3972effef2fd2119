"""Installing as users do, outside the checkout. These cases need the network, and Linux."""

import functools
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from packaging.requirements import Requirement

from harness import DATA, Figure, case, shared_tool

_ROOT = Path(__file__).resolve().parents[1]
_PINNED = (
    "--quiet",
    "--constraint",
    _ROOT / ("constraints.txt" if sys.version_info >= (3, 11) else "constraints-3.10.txt"),
)
_JETSON = [f"--platform=manylinux_2_{glibc}_aarch64" for glibc in range(17, 36)]  # up to Ubuntu 22.04


@case
def read_only_install():
    """From a git URL into a fresh environment, which is then mounted read-only."""
    with tempfile.TemporaryDirectory() as folder:
        venv = Path(folder) / "venv"
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([venv / "bin/pip", "install", "--no-compile", *_PINNED, f"git+{_ROOT.as_uri()}"], check=True)
        environment = os.environ | {"XDG_CACHE_HOME": f"{folder}/cache", "PYTHONPATH": ""}

        def works(*arguments):
            mount = 'mount --bind -o ro "$0" "$0" && exec "$0/bin/d2swarm" "$@"'
            command = [
                "unshare",
                "--map-root-user",
                "--mount",
                "sh",
                "-c",
                mount,
                venv,
                *arguments,
                "--out",
                arguments[0],
            ]
            subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
            return (Path(folder) / arguments[0] / "report.html").exists()

        return [
            Figure("`d2swarm demo` works", works("demo"), expect=True),
            Figure("`d2swarm run` works", works("run", f"{DATA}/euroc_MH_01_30s@0:3"), expect=True),
        ]


@case
def python_3_10():
    """From a git URL into a fresh Python 3.10, with no constraints, as on ROS 2 Humble: the real clip."""
    with tempfile.TemporaryDirectory() as folder:
        venv, clip, environment = Path(folder) / "venv", DATA / "euroc_MH_01_30s", os.environ | {"PYTHONPATH": ""}
        run = functools.partial(subprocess.run, check=True, cwd=folder, env=environment, text=True)
        run(["python3.10", "-m", "venv", venv])
        run([venv / "bin/pip", "install", "--quiet", "--no-compile", f"git+{_ROOT.as_uri()}"])
        run([venv / "bin/d2swarm", "run", clip, "--out", "out"], stdout=subprocess.DEVNULL)
        numpy = run([venv / "bin/python", "-c", "import numpy; print(numpy.__version__)"], capture_output=True).stdout
        score = shared_tool("score").score(Path(folder) / "out", [clip / "groundtruth.tum"])
    return [
        Figure("NumPy is 1.26", numpy.startswith("1.26."), expect=True),
        Figure("ATE", score["odometry"][0]["ate_m"], "m", at_most=0.004),
    ]


@case
def aarch64_wheels():
    """`pip download` of every dependency at its pinned version, for aarch64."""
    figures, requirements = [], list(map(Requirement, _project()["dependencies"]))
    for python, constraints in (("3.10", "constraints-3.10.txt"), ("3.11", "constraints.txt")):
        # pip would judge the markers by the Python that runs it.
        needed = [it for it in requirements if not it.marker or it.marker.evaluate({"python_version": python})]
        wanted = [f"{it.name}{it.specifier}" for it in needed] + _project()["optional-dependencies"]["mavlink"]
        options = ("--only-binary=:all:", f"--python-version={python}", "--platform=manylinux2014_aarch64", *_JETSON)
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "pip", "download", "--quiet", "--constraint", _ROOT / constraints]
            has_wheels = subprocess.run([*command, *options, "-d", folder, *wanted]).returncode == 0
        figures.append(Figure(f"each has a wheel for Python {python}", has_wheels, expect=True))
    return figures


def _project():
    tomllib = importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")  # pytest brings tomli
    return tomllib.loads((_ROOT / "pyproject.toml").read_text("utf-8"))["project"]

"""Installing as users do, outside the checkout. These cases need the network, and Linux."""

import os
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from harness import DATA, Figure, case

_ROOT = Path(__file__).resolve().parents[1]
_PINNED = ("--quiet", "--constraint", _ROOT / "constraints.txt")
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
def aarch64_wheels():
    """`pip download` of every dependency at its pinned version, for Python 3.11 on aarch64."""
    wanted = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    with tempfile.TemporaryDirectory() as folder:
        options = ("--only-binary=:all:", "--python-version=3.11", "--platform=manylinux2014_aarch64", *_JETSON)
        result = subprocess.run([sys.executable, "-m", "pip", "download", *_PINNED, *options, "-d", folder, *wanted])
        return [
            Figure("each has a wheel", result.returncode == 0, expect=True),
            Figure("wheels", len(list(Path(folder).glob("*.whl")))),
        ]

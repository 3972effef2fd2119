"""The data of the benchmarks. What has to be rendered is rendered once, into the user's cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SHARED = Path(__file__).resolve().parents[3] / "shared"
DATA = SHARED / "data"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "d2swarm/sets"

_ROOM = ("V1_01", "V1_02", "V1_03")
_RECIPES = {  # sensor, flights and options of make_flights.py
    "room": ("camera", _ROOM, ()),
    "hall": ("camera", ("MH_04", "MH_05"), ()),
    "omni": ("camera", _ROOM, ("--rig", DATA / "rigs/quad_fisheye", "--seconds", 40)),
    "fisheye": ("camera", _ROOM, ("--rig", DATA / "rigs/tum_vi_lenses", "--seconds", 40)),
    "mono": ("camera", _ROOM, ("--rig", DATA / "rigs/mono")),
    "lidar": ("lidar", _ROOM, ()),
    "other_hall": ("camera", ("MH_05",), ("--seed", 1)),
}
_FIELD_SETS = ("rough", "rolling", "bare", "posters", "outdoor", "campus", "mixed")  # of make_field.py


def cached(name, make):
    """The folder CACHE/name. If it is absent, `make(folder)` fills it; a half-made one never counts."""
    folder, draft = CACHE / name, CACHE / f"{name}.draft"
    if not folder.exists():
        print(f"    making {folder}", flush=True)
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        make(draft)
        draft.rename(folder)
    return folder


def named_set(name, seed=0):
    """Its recordings, one for each drone. Each holds groundtruth.tum."""
    if name == "clip":
        return [DATA / "euroc_MH_01_30s"]
    title, seeded = (f"{name}_seed{seed}", ("--seed", seed)) if seed else (name, ())
    if name in _FIELD_SETS:
        return sorted(cached(title, lambda out: _python(SHARED / "tools/make_field.py", name, out, *seeded)).iterdir())
    sensor, flights, options = _RECIPES[name]
    script = SHARED / "tools/make_flights.py"
    folder = cached(title, lambda out: _python(script, sensor, out, *flights, *options, *seeded))
    return [folder / flight for flight in flights]


def simulated_set(scenario, drones, seconds, seed=0):
    """Recordings from `d2swarm sim`."""
    options = ("--drones", drones, "--seconds", seconds, "--seed", seed)
    name = f"sim_{scenario}_{drones}x{seconds}s_{seed}"
    folder = cached(name, lambda out: _python("-m", "d2swarm_tools", "sim", scenario, "--out", out, *options))
    return [folder / f"uav{k + 1}" for k in range(drones)]


def _python(*arguments):
    subprocess.run([sys.executable, "-B", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)

"""What the releases have promised. Add to the files here, but never edit them.

They come from the simulator. Release 0.1 wrote them, but for the LiDAR's map and those named for 0.2.
"""

import dataclasses
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer

import d2swarm
from d2swarm_core.codec.layout import DEFINITIONS
from d2swarm_core.settings.loading import load_settings
from d2swarm_map.dense import ply
from d2swarm_map.packets import contents
from d2swarm_tools import cli
from d2swarm_tools.report.page import write_report
from d2swarm_tools.simulation.scenarios import simulate

_HERE = Path(__file__).parent


def interface():
    """A line for each name that a user's program may rely on."""
    for name in d2swarm.__all__:
        item = getattr(d2swarm, name)
        yield f"api {name}"
        if dataclasses.is_dataclass(item):
            yield from (f"api {name}.{field.name}" for field in dataclasses.fields(item))
            continue
        methods = {f"{name}.{key}": it for key, it in vars(item).items() if key == "__init__" or key[0] != "_"}
        for title, function in (methods or {name: item}).items():
            for k, it in enumerate(
                inspect.signature(function).parameters.values() if inspect.isfunction(function) else ()
            ):
                yield f"api {title} {it.name}" + ("" if it.kind is it.KEYWORD_ONLY else f" at {k}")
    for name, command in typer.main.get_command(cli._application([])).commands.items():
        yield from (f"command {name} {flag}" for it in command.params for flag in (*it.opts, *it.secondary_opts))
    for file in sorted(DEFINITIONS.glob("*.msg")):
        fields = [line.partition("#")[0].split() for line in file.read_text("utf-8").splitlines()]
        yield from (f"message {file.stem} {' '.join(field)}" for field in fields if field)


def test_every_released_name_is_still_there():
    assert set((_HERE / "interface.txt").read_text("utf-8").splitlines()) - set(interface()) == set()


@pytest.mark.parametrize("name", ["settings_1.yaml", "settings_1_of_0.2.yaml"])
def test_a_file_with_every_released_setting_loads(name):
    assert load_settings(_HERE / name, ()).comm.mode == "compact"


@pytest.mark.parametrize(("name", "health"), [("run_1", []), ("run_1_of_0.2", [(1000_600_000_000, "good", "")])])
def test_a_run_folder_of_format_1_opens_whole(name, health, tmp_path):
    folder = shutil.copytree(_HERE / name, tmp_path / "run")
    drones = d2swarm.load_run(folder)
    assert list(drones) == [1, 2] and drones[1].summary["frames"] == 60 and list(drones[1].health) == health
    for file, trajectory in (
        ("uav1/odometry.tum", drones[1].odometry),
        ("uav2/final.tum", drones[2].final),
        ("uav1/teammates/uav2.tum", drones[1].teammates[2]),
    ):
        rows = np.loadtxt(folder / file)
        np.testing.assert_allclose(trajectory.t_ns / 1e9, rows[:, 0], rtol=0, atol=1e-6)
        np.testing.assert_array_equal(trajectory.poses[:, :3, 3], rows[:, 1:4])
    assert "Odometry has started" in write_report(folder).read_text("utf-8")


def test_a_flight_localises_in_a_map_of_format_1(tmp_path):
    recordings = simulate("room", tmp_path, 2, 3)
    later = d2swarm.replay(recordings[1:], tmp_path / "run", settings={"pgo.load_map": str(_HERE / "room_1.map")})[1]
    earlier = d2swarm.load_run(_HERE / "run_1")[2]
    _, now, then = np.intersect1d(later.final.t_ns, earlier.final.t_ns, return_indices=True)
    assert len(now) > 2 and later.summary["map_id"] < 0
    np.testing.assert_allclose(later.final.poses[now], earlier.final.poses[then], atol=0.05)


def test_a_mesh_of_format_1_opens_whole():
    mesh = ply.decode((_HERE / "mesh_1.ply").read_bytes(), "mesh_1.ply")
    assert (len(mesh.vertices), len(mesh.triangles)) == (116, 188)
    np.testing.assert_allclose(mesh.vertices[:, :3].mean(axis=0), [0.42642, 6.11622, 1.17475], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind", "last_position"),
    [
        ("place", "Place", [-0.10558, 1.50016, 0.56931]),
        ("fs_vip", "SparseFactors", [-0.78093, 1.84160, 0.45022]),
        ("mkcs_vip", "Subgraph", [-0.78135, 1.84036, 0.44993]),
    ],
)
def test_a_map_packet_of_format_1_opens_whole(name, kind, last_position):
    (record,) = contents.unpack((_HERE / f"{name}_1.packet").read_bytes(), origin=1)
    assert type(record).__name__ == kind
    np.testing.assert_allclose(record.T_odom_imu.reshape(-1, 4, 4)[-1, :3, 3], last_position, atol=1e-4)

"""What colcon and the wheel install. Run by `make test-packaging`."""

import importlib.util
import json
import os
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from d2swarm_ros.interfaces import cmake_arguments
from support import unavailable

pytestmark = pytest.mark.packaging
ROOT = Path(__file__).resolve().parents[2]
# `ros2 launch`, without ros2cli.
LAUNCH = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource as Source
arguments = [tuple(text.split(":=", 1)) for text in sys.argv[2:]]
service = LaunchService()
service.include_launch_description(
    LaunchDescription([IncludeLaunchDescription(Source(sys.argv[1]), launch_arguments=arguments)])
)
sys.exit(service.run())
"""


def colcon(workspace, *arguments):
    if not importlib.util.find_spec("colcon_ros"):
        unavailable("colcon is not installed")
    prefixes = {name: os.environ.get(name, sys.prefix) for name in ("AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH")}
    command = [sys.executable, "-m", "colcon", "build", *arguments, "--cmake-args", *cmake_arguments()]
    return subprocess.run(command, cwd=workspace, env=os.environ | prefixes, capture_output=True, text=True)


def make_workspace(folder):
    ignored = shutil.ignore_patterns(".*", "__pycache__", "build", "install", "log", "out")
    shutil.copytree(ROOT, folder / "src/d2swarm", symlinks=True, ignore=ignored)
    return folder


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    workspace = make_workspace(tmp_path_factory.mktemp("workspace"))
    built = colcon(workspace, "--paths", "src/d2swarm", *map(str, workspace.glob("src/d2swarm/d2swarm_*")))
    assert built.returncode == 0, built.stdout + built.stderr
    return workspace / "install"


def sourced(install, *command):
    """It runs the workspace's code, which comes first on the path."""
    return "bash", "-c", f"source {install}/local_setup.bash && exec {shlex.join(map(str, command))}"


def test_a_plain_colcon_build_says_what_to_do(tmp_path):
    built = colcon(make_workspace(tmp_path))
    assert built.returncode and "colcon build --paths" in built.stdout + built.stderr


def test_colcon_installs_every_package(install):
    assert {path.name for path in install.glob("d2swarm*")} == {
        "d2swarm",
        *(path.name for path in ROOT.glob("d2swarm_*")),
    }
    for file in ("launch/drone.launch.py", "config/d435i.yaml", "config/swarm.rviz", "config/dds/wifi.xml"):
        assert (install / "d2swarm/share/d2swarm" / file).is_file()


def test_an_installed_node_takes_ros_parameters(install, ros, tmp_path):
    node = (install / "d2swarm_tools/lib/d2swarm_tools/node", "--ros-args", "-r", "__ns:=/uav7", "-p", "id:=7")
    mistyped = ros.start(*sourced(install, *node, "-p", "comm.mod:=greedy"))
    assert "Did you mean 'comm.mode'?" in mistyped.end(status=1)
    outputs = ros.start(
        *sourced(install, *node, "-p", f"out:={tmp_path}/out", "-p", "comm.mode:=greedy", "-p", "config:=d435i")
    )
    outputs.wait_for("The node frontend is starting")
    outputs.press_ctrl_c()
    assert "Building the ROS 2 messages of d2swarm_msgs" not in outputs.end()
    settings = json.loads((tmp_path / "out/run.json").read_text())["settings"]
    assert (settings["comm.mode"], settings["inputs.imu_topic"]) == ("greedy", "/camera/imu")


def test_a_named_node_joins_its_drones_namespace(install, ros):
    vins = ros.start(
        *sourced(install, install / "d2swarm_vins/lib/d2swarm_vins/vins_node", "--ros-args", "-p", "id:=7")
    )
    vins.wait_for("[uav7.vins]: Waiting for /uav7/setup")
    vins.press_ctrl_c()
    vins.end()


@pytest.fixture
def launch(install, ros):
    if not importlib.util.find_spec("launch_ros"):
        pytest.skip("launch and launch_ros come with a ROS 2 installation, and are not on PyPI")
    folder = install / "d2swarm/share/d2swarm/launch"
    return lambda file, *arguments: ros.start(
        *sourced(install, sys.executable, "-c", LAUNCH, folder / file, *arguments)
    )


@pytest.mark.parametrize("composed", ["false", "true"])
def test_the_replay_launch_file_flies_a_recording_and_ends(launch, clip, tmp_path, composed):
    arguments = f"recordings:={clip}@0:2", f"out:={tmp_path}/7", "set:=comm.mode=greedy", f"composed:={composed}"
    launch("replay.launch.py", *arguments).end(timeout_s=1200)
    run = json.loads((tmp_path / "7/run.json").read_text())
    assert run["drones"][0]["frames"] == 40 and run["drones"][0]["poses"] > 20
    assert run["settings"] == {"comm.mode": "greedy"}


@pytest.mark.parametrize(("file", "ids"), [("drone.launch.py", "id:=3"), ("swarm.launch.py", "ids:=2,3")])
def test_the_flight_launch_files_start_their_drones(launch, tmp_path, file, ids):
    launched = launch(file, ids, "config:=d435i", f"out:={tmp_path}/out")
    launched.wait_for("[uav3.frontend]: Waiting for /camera/imu, which nobody publishes")
    launched.wait_for("[uav3.comm]: " + ("Drone 2 is heard" if "2" in ids else "Waiting for /swarm/packets"))
    launched.press_ctrl_c()
    assert "The run is saved" in launched.end(timeout_s=60)


def test_the_ground_stations_launch_file_starts_it(launch):
    launched = launch("watch.launch.py", "rviz:=false")
    launched.wait_for("DDS has found no drone")
    launched.press_ctrl_c()
    launched.end(timeout_s=60)


def test_the_wheel_holds_what_runs_need(tmp_path):
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    for file in ("config/dds/on_board.xml", "launch/drone.launch.py", "wheels.cmake"):
        assert (tmp_path / "site/d2swarm_ros" / file).is_file()
    assert (tmp_path / "site/d2swarm_tools/report/template.html").is_file()
    script = (
        "import d2swarm; from d2swarm_core.codec import layout; from d2swarm_core.messages.status import Event;"
        "layout.layout_of(Event); print(layout.DEFINITIONS, d2swarm.__file__)"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    assert found.count(str(tmp_path / "site")) == 2

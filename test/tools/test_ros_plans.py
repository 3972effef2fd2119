"""What needs no ROS 2: the plan of a flight, and the files that come with d2swarm."""

import pkgutil
import re
from pathlib import Path

import pytest
import yaml

from d2swarm_core.drone import ESTIMATORS
from d2swarm_core.errors import InputError
from d2swarm_core.messages import import_all
from d2swarm_core.settings import Settings
from d2swarm_core.settings.loading import load_settings
from d2swarm_core.topics import CHANNELS
from d2swarm_ros import discovery, interfaces, plan
from d2swarm_ros.effort import EffortControl

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize(
    ("config", "first_node"),
    [("euroc", "frontend"), ("tum_vi", "frontend"), ("d435i", "frontend"), ("mid360", "lio"), ("ouster", "lio")],
)
def test_each_shipped_config_loads_and_chooses_its_estimator(config, first_node, tmp_path):
    nodes = plan.plan_flight([2, 5], load_settings(plan.shipped(Path(config))), tmp_path, None, False, None)
    assert [(node.namespace, node.part) for node in (nodes[0], nodes[-2], nodes[-1])] == [
        ("/uav2", first_node),
        ("/uav5", "comm"),
        ("/uav5", "outputs"),
    ]


def test_the_shipped_calibration_makes_a_lidar_drone(tmp_path):
    calib = plan.shipped(Path("mid360"), "calibration")
    assert plan.plan_flight([1], Settings(), tmp_path, None, True, calib)[0].estimator == "lio"


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_colcon_is_told_of_the_program_of_every_node(estimator, tmp_path):
    packets = ["comm.mode=fs_vip"] * (estimator == "admm")
    settings = load_settings(None, ["dense.enabled=true", *packets])
    for composed in (False, True):
        for node in plan.plan_flight([1], settings, tmp_path, estimator, False, None, composed):
            package, program = node.program(settings)
            (entry,) = re.findall(rf'"{program} = ({package}\.node:\w+)"', (ROOT / package / "setup.py").read_text())
            assert callable(pkgutil.resolve_name(entry))
            assert f"lib/{package}" in (ROOT / package / "setup.cfg").read_text()


@pytest.mark.parametrize(("distro", "read"), [("humble", "FASTRTPS"), ("jazzy", "FASTRTPS"), ("kilted", "FASTDDS")])
def test_the_profile_is_in_the_variable_that_fast_dds_reads_and_the_users_own_wins(monkeypatch, distro, read):
    old, new, read = (f"{name}_DEFAULT_PROFILES_FILE" for name in ("FASTRTPS", "FASTDDS", read))
    for name in (old, new, "AMENT_PREFIX_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ROS_DISTRO", distro)
    assert plan.choose_dds_profile("vins", Settings()) == {read: str(plan.CONFIG / "dds/on_board.xml")}
    with discovery.environment(**{old: "mine.xml"}):
        assert plan.choose_dds_profile("vins", Settings()) == {}
    with discovery.environment(**{new: "mine.xml"}):
        assert plan.choose_dds_profile("vins", Settings()) == ({old: "mine.xml"} if read == old else {})


def test_humble_is_kept_on_board_by_its_own_variable(monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "humble")
    monkeypatch.delenv("ROS_LOCALHOST_ONLY", raising=False)
    assert discovery.local_variables() == {"ROS_LOCALHOST_ONLY": "1"}
    assert discovery.radio_variables(()) == {"ROS_LOCALHOST_ONLY": "0"}
    with pytest.raises(InputError, match=r"unicast\.xml"):
        discovery.radio_variables(["127.0.0.1"])


@pytest.mark.parametrize(("load", "least_share"), [(0.9, 1.0), (1.4, 0.4)])
def test_effort_is_cut_before_frames_are_dropped_and_comes_back(load, least_share):
    """For a minute, a frame at full effort takes `load` frame periods. Later, one frame alone is slow."""
    control, backlog, shares = EffortControl(), 0.0, []
    for k in range(2000):
        backlog = max(backlog + 1 - 1 / (control.share * (load if k < 1200 else 0.5)), 0) + 2.1 * (k == 1900)
        control.update(int(backlog) + 1, k / 20)
        shares.append(control.share)
        assert backlog < 7
    assert least_share <= min(shares) <= min(1 / load, 1) and shares[-1] == 1


def test_lists_of_text_can_be_set_on_the_command_line():
    settings = load_settings(None, ["ros.swarm_domain=4", "ros.swarm_peers=[a,b]", "inputs.camera_topics=[/left]"])
    assert (settings.ros.swarm_peers, settings.inputs.camera_topics) == (("a", "b"), ("/left",))


def test_peers_without_a_swarm_domain_are_refused():
    with pytest.raises(InputError, match=r"ros\.swarm_domain"):
        load_settings(None, ["ros.swarm_peers=[127.0.0.1]"])


def test_rviz_shows_each_drones_trajectory():
    displays = yaml.safe_load((plan.CONFIG / "swarm.rviz").read_text())["Visualization Manager"]["Displays"]
    topics = {it["Topic"]["Value"] for group in displays for it in group.get("Displays", ())}
    assert {f"/uav{n}/map_path" for n in range(1, 9)} <= topics


def test_the_docs_list_every_channel():
    import_all()
    page = (plan.CONFIG.resolve().parent / "docs/reference/topics.md").read_text()
    assert [name for name in CHANNELS if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (
            "-- Found a\nModuleNotFoundError: No module named 'x'\nCMake Error at b:9 (message):\n",
            "No module named 'x'.",
        ),
        ("-- Found a\nCMake Error at b:9 (message):\n", "CMake Error at b:9 (message)."),
        ("c.c:4:10: fatal error: Python.h: No such file or directory\n", "python3-dev"),
    ],
)
def test_a_failed_build_of_the_messages_names_its_first_cause(log, cause):
    assert cause in interfaces.first_error(log)

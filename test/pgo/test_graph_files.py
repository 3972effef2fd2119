"""`d2swarm pgo`, judged by the shared scorer and by gtsam."""

import copy
import gzip
import json
import runpy

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from d2swarm_core.errors import InputError
from d2swarm_io.graphs import g2o, jrl
from d2swarm_tools.commands.pgo import command
from graph_swarm import Flight, ate, noisy

EDGE = "EDGE_SE2 0 1 1 0 0.1 10 0 0 10 0 10"
EDGE_3D = "EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1"


@pytest.mark.parametrize(
    ("name", "options", "percent"),
    [
        ("tinyGrid3D", {}, 0.2),
        ("smallGrid3D", {"loss": 0.3, "delay": 0.05}, 0.5),
        ("CSAIL", {"robots": 3}, 0.2),
        ("CSAIL", {"robots": 1, "rounds": 20}, 0.01),
    ],
)
def test_certified_optimum(shared, tmp_path, monkeypatch, name, options, percent):
    monkeypatch.syspath_prepend(shared / "tools")
    graph = shared / f"data/pose_graphs/{name}.g2o.gz"
    command(graph, tmp_path, **options)
    assert runpy.run_path(str(shared / "tools/score_graph.py"))["score"](graph, tmp_path)["excess_percent"] < percent


def test_result_keeps_ids_edges_and_the_first_pose(tmp_path):
    lines = ["# a comment", "VERTEX_SE2 7 1 2 0.5", "VERTEX_SE2 30 0 0 0", "FIX 7", "EDGE_SE2  30 7 -1 0 0 1 0 0 1 0 1"]
    (tmp_path / "graph").write_bytes(gzip.compress("\r\n".join(lines).encode()))
    command(tmp_path / "graph", tmp_path / "out", rounds=100)
    factors, poses = gtsam.readG2o(str(tmp_path / "out/result.g2o"), False)
    assert poses.keys() == [7, 30]
    assert factors.size() == 1
    assert factors.error(poses) < 1e-8
    assert poses.atPose2(7).equals(gtsam.Pose2(1, 2, 0.5), 1e-9)


def test_a_graph_in_pieces_gets_a_warning(tmp_path, capsys):
    (tmp_path / "graph.g2o").write_text(f"{EDGE}\n{EDGE.replace(' 0 1 ', ' 2 3 ', 1)}")
    command(tmp_path / "graph.g2o", tmp_path, robots=2, rounds=1)
    assert "2 separate maps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ([EDGE, EDGE[:-3]], "line 2: EDGE_SE2 needs 11 values, and has 10"),
        (["", EDGE.replace("0.1", "nan")], "line 2: 'nan' is not a number"),
        ([EDGE.replace(" 1 ", " 1.5 ", 1)], "line 1: the id '1.5'"),
        ([EDGE.replace(" 1 ", " 0 ", 1)], "line 1: the edge joins pose 0 to itself"),
        ([EDGE, EDGE_3D], "line 2: EDGE_SE3:QUAT mixes 2D and 3D"),
        ([EDGE_3D.replace("0 0 0 1 1", "0 0 0 2 1")], "line 1: the quaternion has length 2"),
        ([EDGE, EDGE.replace("10", "0")], "line 2: the information"),
        (["VERTEX_SE2 0 0 0 0", EDGE], "line 2: there is no vertex 1"),
        (["VERTEX_SE2 0 0 0 0"] * 2, "line 2: vertex 0 is already on line 1"),
        (["VERTEX_XY 0 0 0"], "line 1: 'VERTEX_XY' is none of"),
        ([], "has no EDGE_SE2"),
    ],
)
def test_a_bad_line_is_named(lines, complaint):
    with pytest.raises(InputError, match=complaint):
        g2o.parse("\n".join(lines), "graph")


@given(st.integers(0, 30), st.text("019.-+e#_ n²", max_size=6) | st.floats().map(repr) | st.integers().map(str))
def test_no_word_breaks_the_g2o_parser(place, word):
    words = EDGE_3D.split()
    try:
        file = g2o.parse(" ".join([*words[:place], word, *words[place + 1 :]]), "graph")
    except InputError:
        return
    assert np.isfinite(file.T_a_b).all()
    assert (file.weights > 0).all()


def simulated_log(count, priors=False):
    """Two robots, listed out of alphabetical order. Every third loop closure is wrong."""
    rng, flights, log = np.random.default_rng(0), {"b": Flight(1), "a": Flight(2)}, {}

    def key(robot, k):
        return ord(robot) << 56 | k

    def pose(T):
        q = gtsam.Rot3(T[:3, :3]).toQuaternion()
        return {"type": "Pose3", "rotation": [q.w(), q.x(), q.y(), q.z()], "translation": T[:3, 3].tolist()}

    def between(a, i, b, j, sigma=0.003):
        T = noisy(np.linalg.solve(flights[a].truth(i), flights[b].truth(j)), sigma, rng)
        return {"type": "BetweenFactorPose3", "key1": key(a, i), "key2": key(b, j), "measurement": pose(T)} | noise

    noise = {"covariance": (1e-5 * np.eye(6)).ravel().tolist()}
    for robot, other in ("ab", "ba"):
        prior = {"type": "PriorFactorPose3", "key": key(robot, 0), "prior": pose(flights[robot].truth(0))} | noise
        log[robot] = [{"stamp": 10**18, "measurements": [prior] * priors}]
        for k in range(1, count):
            loop = between(robot, k, other, int(rng.integers(count)), 0.003 if k % 3 else 1.0)
            log[robot].append({"stamp": 10**18 + k * 10**9, "measurements": [between(robot, k - 1, robot, k), loop]})
    truth = np.array([flight.truth(k)[:3, 3] for flight in flights.values() for k in range(count)])
    return {"robots": [ord(robot) for robot in flights], "measurements": log}, truth


@pytest.mark.parametrize(("priors", "online"), [(False, True), (True, False)])
def test_jrl_with_wrong_loop_closures(tmp_path, priors, online):
    log, truth = simulated_log(25, priors)
    (tmp_path / "log.jrl").write_text(json.dumps(log))
    command(tmp_path / "log.jrl", tmp_path, rounds=150, online=online)
    rows = np.vstack([np.loadtxt(tmp_path / f"uav{robot}/final.tum") for robot in (1, 2)])
    np.testing.assert_array_equal(rows[:, 0], 1e9 + np.tile(np.arange(25), 2))
    assert ate(rows[:, 1:4], truth) < 0.01
    assert (np.abs(rows[:, 1:4] - truth).max() < 0.05) == priors


def test_every_bad_jrl_field_is_named():
    log = simulated_log(3)[0]
    for field in log["measurements"]["a"][1]["measurements"][1]:
        for value in (None, "text", [1.0], -1, 5, [0.0] * 36):
            damaged = copy.deepcopy(log)
            damaged["measurements"]["a"][1]["measurements"][1][field] = value
            with pytest.raises(InputError, match=rf"measurements\.a\[1\]\.measurements\[1\]\.{field}"):
                jrl.parse(json.dumps(damaged), "log")
    with pytest.raises(InputError, match="line 1 column"):
        jrl.parse(json.dumps(log)[:-9], "log")

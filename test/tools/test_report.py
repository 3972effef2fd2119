import json
import runpy
from html.parser import HTMLParser

import numpy as np
import pytest

from d2swarm_core import lie
from d2swarm_core.messages.artifacts import METRICS, Metric
from d2swarm_core.messages.health import HEALTH, Health
from d2swarm_core.messages.status import EVENTS, Event
from d2swarm_core.settings.radio import RadioSettings
from d2swarm_io.run_folder import tum
from d2swarm_io.run_folder.loader import load_run
from d2swarm_io.run_folder.summary import write_summary
from d2swarm_io.run_folder.writer import DroneWriter
from d2swarm_sim.camera_drone import camera_drones
from d2swarm_tools.evaluation import evaluate
from d2swarm_tools.flight_health import health_spans, mostly_lost
from d2swarm_tools.replay import replay
from d2swarm_tools.report import tables
from d2swarm_tools.report.page import write_report
from toy_swarm import toy_drones


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(file.read_text())
        self.plots = json.loads(next(text for text in self.texts if text.startswith("[")))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out, drones = tmp_path_factory.mktemp("run"), toy_drones(3, 4)
    replay(drones, RadioSettings(loss=0.2), out, settle_s=0.1)
    for drone, simulated in zip(drones, camera_drones(3, 4), strict=True):
        t_ns = np.arange(simulated.frame_stamps[3], simulated.frame_stamps[-5 * drone.id], 7_000_000)
        (out / f"uav{drone.id}/truth.tum").write_text(tum.text(t_ns - drone.offset_ns, simulated.flight.poses(t_ns)))
    return out


def test_errors_agree_with_the_shared_scorer(out, shared):
    theirs = runpy.run_path(str(shared / "tools/score.py"))["score"](out, sorted(out.glob("uav*/truth.tum")))
    ours = evaluate(load_run(out)).figures()
    assert min(*ours["odometry_ate_m"].values(), ours["relative_m"]) > 0.002
    assert list(ours["odometry_ate_m"].values()) == pytest.approx([d["ate_m"] for d in theirs["odometry"]], abs=1e-4)
    assert ours["swarm_final_ate_m"] == pytest.approx(theirs["final_ate_m"], abs=1e-4)
    relative = {"m": ours["relative_m"], "deg": ours["relative_deg"], "coverage": ours["coverage"]}
    assert relative == pytest.approx({key: theirs["relative"][key] for key in relative}, abs=1e-3)


def test_the_report_has_every_part_and_needs_no_other_file(out):
    page = Page(write_report(out))
    assert page.links == ["#Health", "#Trajectories", "#Errors", "#Swarm", "#Convergence", "#Timing", "#Events"]
    assert len(page.plots) == page.tags.count("figure")
    names = " ".join(trace["name"] for trace in page.plots[1]["data"])
    assert all(name in names for name in ("ground truth", "uav3", "loop edges", "merge"))


def test_users_text_stays_text_even_in_a_run_without_poses(tmp_path):
    text = '</script><img src=x> & "{{plots}}"'
    writer = DroneWriter(tmp_path, 1)
    writer.subscriptions[EVENTS](Event(1, 2, text, text))
    writer.subscriptions[METRICS](Metric(1, text, 1.0))
    writer.close(recording=text, estimator=text, warnings=[text], bytes_by_channel={text: 5})
    page = Page(write_report(tmp_path))
    assert "img" not in page.tags
    assert page.texts.count(text) == 4
    assert "<" not in json.dumps(page.plots)
    assert "uav1: It gave no pose." in page.texts


def flown(folder, pose_seconds, changes=(), truth_seconds=()):
    """A recording of 40 s on a circle, which starts at 100 s."""

    def rows(seconds):
        angles = np.array(seconds, float)
        positions = np.column_stack([np.cos(angles), np.sin(angles), angles / 9])
        return tum.text(np.rint((100 + angles) * 1e9).astype(int), lie.pose(np.eye(3), positions))

    writer = DroneWriter(folder, 1)
    for second, state, reason in changes:
        writer.subscriptions[HEALTH](Health((100 + second) * 10**9, state, reason=reason))
    writer.close(start_ns=100 * 10**9, seconds=40)
    write_summary(folder, complete=True)
    (folder / "uav1/odometry.tum").write_text(rows(pose_seconds))
    (folder / "uav1/truth.tum").write_text(rows(truth_seconds))
    return load_run(folder)


def test_poses_are_scored_only_where_there_is_ground_truth(tmp_path):
    truth_seconds = [*np.arange(0, 4, 0.01), *np.arange(34, 40, 0.01)]
    run = flown(tmp_path, np.arange(0.003, 40, 0.1), truth_seconds=truth_seconds)
    figures = evaluate(run).figures()
    assert figures["odometry_ate_m"][1] < 1e-4
    assert figures["scored_share"] == {1: 0.25}
    assert "for 25% of uav1's poses" in "".join(Page(write_report(run)).texts)


@pytest.mark.parametrize(
    ("poses", "changes", "lost_s"),
    [
        (np.arange(2, 40), [(2, 0, "")], 0),
        (np.arange(2, 40), [(2, 1, "Far away.")], 0),
        (np.arange(2, 40), [(2, 0, ""), (10, 2, 'It is dark, "very".'), (20, 0, "")], 10),
        (np.arange(2, 40), [(2, 0, ""), (10, 2, "Dark."), (20, 1, "Dim."), (25, 2, "Dark.")], 25),
        (np.arange(30, 40), [(30, 0, "")], 25),
        (np.arange(0, 11), [(0, 0, "")], 28.5),
        ([0, 1, 2, 38, 39], [(0, 0, "")], 34.5),
        ([], [], 40),
    ],
)
def test_a_drone_is_lost_when_it_says_so_and_while_it_gives_no_pose(tmp_path, poses, changes, lost_s):
    run = flown(tmp_path, poses, changes)
    (drone,) = run.drones
    assert [(health.state, health.reason) for health in drone.health] == [change[1:] for change in changes]
    assert sum(span.seconds for span in health_spans(run, drone) if span.state == 2) == lost_s
    assert mostly_lost(run) == [1] * (lost_s > 20)
    warnings = " ".join(tables.problems(run))
    assert bool(warnings) == (lost_s > 0 or changes[0][1] > 0)
    assert all(reason in warnings for _, _, reason in changes)

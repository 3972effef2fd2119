import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from support import unavailable

SCRIPT = Path(__file__).with_name("faulty_network.py")
FLIGHT = runpy.run_path(str(SCRIPT))
ISOLATED = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]


class Truth:
    """Each drone's true pose, by the seconds since the flight began."""

    def __init__(self, clip):
        rows = np.loadtxt(clip / "groundtruth.tum")
        self.start_s = min(int(file.stem) for file in (clip / "mav0/cam0/data").iterdir()) / 1e9
        self._t, self._positions = rows[:, 0] - self.start_s, rows[:, 1:4]
        self._rotations = Slerp(self._t, Rotation.from_quat(rows[:, 4:]))

    def read(self, file, drone):
        rows = np.loadtxt(file, ndmin=2)
        return rows[:, 0] - self.start_s - FLIGHT["SKEWS_S"][drone], rows[:, 1:4]

    def position(self, drone, t):
        return np.column_stack([np.interp(t + FLIGHT["STARTS_S"][drone], self._t, axis) for axis in self._positions.T])

    def relative(self, drone, teammate, t):
        rotations = self._rotations(np.clip(t + FLIGHT["STARTS_S"][drone], self._t[0], self._t[-1]))
        return rotations.inv().apply(self.position(teammate, t) - self.position(drone, t))


def test_three_drones_through_loss_a_partition_a_restart_and_a_wrong_clock(ros, clip, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.environ['PATH']}:/usr/sbin")
    if not all(map(shutil.which, ("unshare", "ip", "nft"))) or subprocess.run([*ISOLATED, "true"]).returncode:
        unavailable("network namespaces, iproute2 or nftables are not available")
    output = ros.start(*ISOLATED, sys.executable, SCRIPT, clip, tmp_path).end(timeout_s=900)
    truth, end_s = Truth(clip), FLIGHT["END_S"]
    (_, healed_s), (killed_s, restarted_s) = FLIGHT["PARTITION_S"], FLIGHT["OUTAGE_S"]
    assert "Drone 2 is lost" in output and "Drone 3 has restarted" in output and "[ERROR]" not in output

    lives = [(1, "computer1", 0, end_s), (2, "computer2", 0, end_s), (3, "computer3", 0, killed_s)]
    for drone, computer, on_s, off_s in [*lives, (3, "computer3_again", restarted_s, end_s)]:
        t, positions = truth.read(tmp_path / computer / f"uav{drone}/odometry.tum", drone)
        assert t[0] < on_s + 1.5 and t[-1] > off_s - 0.3 and np.diff(t).max() < 0.11, "odometry stopped"
        steps, true_steps = (
            np.linalg.norm(np.diff(it, axis=0), axis=1) for it in (positions, truth.position(drone, t))
        )
        assert np.abs(steps - true_steps).max() < 0.03, "odometry jumped"

    meetings = [
        (1, 3, "computer1", 0),
        (3, 1, "computer3", 0),
        (1, 2, "computer1", healed_s),
        (2, 1, "computer2", healed_s),
    ]
    meetings += [(1, 3, "computer1", restarted_s), (2, 3, "computer2", restarted_s)]
    meetings += [(3, 1, "computer3_again", restarted_s), (3, 2, "computer3_again", restarted_s)]
    for drone, teammate, computer, since_s in meetings:
        t, positions = truth.read(tmp_path / computer / f"uav{drone}/teammates/uav{teammate}.tum", drone)
        errors = np.linalg.norm(positions - truth.relative(drone, teammate, t), axis=1)
        found = t[(t > since_s) & (errors < 0.1)]
        print(f"uav{drone} localised uav{teammate} {found[:1] - since_s} s after {since_s} s")
        assert len(found) and found[0] < since_s + 5
        assert np.median(errors[(t >= found[0]) & (t < since_s + 6)]) < 0.1

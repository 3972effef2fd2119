"""The doctor, listening to real ROS 2 topics."""

import sys
from pathlib import Path

from mistakes import MISTAKES
from rewrites import load_clip, write_folder


def test_it_finds_swapped_cameras_on_a_live_drone(ros, clip, tmp_path):
    recording = write_folder(MISTAKES["swapped cameras"][1](load_clip(clip, seconds=4)), tmp_path / "flight", ".pgm")
    player = ros.d2swarm("play", recording, "--no-wait", "--rate", 0.1)
    player.wait_for("Playing")
    output = ros.d2swarm("doctor", "--calib", recording, "--seconds", 6).end(status=1)
    assert "Error: The cameras are swapped" in output
    assert "200.0 Hz" in output
    assert "No teammate is heard" in output


def test_it_names_what_is_missing_and_who_is_heard(ros):
    drone = ros.start(sys.executable, Path(__file__).with_name("troubled_drone.py"))
    drone.wait_for("publishing")
    output = ros.d2swarm("doctor", "--seconds", 2).end(status=1)
    assert "neither an image topic nor a LiDAR topic" in output
    assert "so it is in g" in output
    assert "troubled gets nothing from troubled on /imu" in output
    assert "% of uav2's packets are lost" in output
    assert "uav3's packets fail the check" in output
    assert "Two drones call themselves uav4" in output
    assert "No teammate" not in output

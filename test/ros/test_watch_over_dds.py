"""One drone and the station. benchmarks/watch.py flies three, in network namespaces, with watched_swarm.py."""

import re


def test_a_drone_that_waits_for_its_sensors_is_shown_as_starting_and_then_as_silent(ros, tmp_path):
    config = tmp_path / "swarm.yaml"
    config.write_text("comm: {key: a long secret}")
    drone = ros.d2swarm("up", "--id", 4, "--composed", "--config", config, "--out", tmp_path / "out")
    station = ros.d2swarm("watch", "--config", config)
    station.wait_for("uav4")
    assert re.search(r"uav4 +starting +0/0 +\d+%", station.output)
    drone.kill()
    station.wait_for("Nothing heard for", timeout_s=10)
    station.press_ctrl_c()
    assert re.search("uav4 +silent", station.end())
    assert "is heard" not in drone.output

import os
import sys

import pytest

from d2swarm_ros.plan import CONFIG

TWO_RADIOS = """
import sys
from d2swarm_ros.interfaces import require_ros
require_ros()
from d2swarm_core.messages.nodes import FRAMES_DONE, FrameDone
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.part_node import radio_node
from d2swarm_core.settings.ros import RosSettings

host, heard = Host(start_node("comm")), []
settings = RosSettings(swarm_domain=int(sys.argv[1]), swarm_peers=["127.0.0.1"])
host.advertise(FRAMES_DONE, radio_node(host, settings))
host.listen(FRAMES_DONE, heard.append, radio_node(host, settings))
host.listen(FRAMES_DONE, lambda _: print("leaked on board"))
while not heard:
    host.send(FRAMES_DONE, FrameDone(1))
    host.step(0.1)
host.close()
"""


@pytest.mark.parametrize("profile", ["wifi", "unicast"])
def test_listed_peers_find_each_other_in_the_swarms_domain(ros, monkeypatch, profile):
    monkeypatch.setenv("FASTDDS_DEFAULT_PROFILES_FILE", str(CONFIG / f"dds/{profile}.xml"))
    output = ros.start(sys.executable, "-c", TWO_RADIOS, int(os.environ["ROS_DOMAIN_ID"]) + 1).end(timeout_s=200)
    assert "Error" not in output and "leaked" not in output

"""Hosts every drone of a swarm on one machine, in recorded time. See docs/guide/replay.md."""

from d2swarm_tools.replay.drone_host import Drone, DroneHost
from d2swarm_tools.replay.swarm import replay

__all__ = ["Drone", "DroneHost", "replay"]

"""The public API of d2swarm. Every other module, and every name not listed here, is private."""

from d2swarm._drone import Drone, State
from d2swarm._runs import DroneResult, Trajectory, load_run, replay
from d2swarm_core.errors import InputError

__all__ = ["Drone", "DroneResult", "InputError", "State", "Trajectory", "load_run", "replay"]

"""How much CPU the components may spend."""

from dataclasses import dataclass

from d2swarm_core.topics import Topic

LEAST_SHARE = 0.4


@dataclass(frozen=True)
class Effort:
    """The ROS 2 host lowers it while frames queue up, so that none need be dropped. Replay never publishes it."""

    share: float  # of the work that the settings ask for: features, keyframes, searches. From LEAST_SHARE to 1


EFFORT = Topic("effort", Effort)

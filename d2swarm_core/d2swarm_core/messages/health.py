"""Whether a drone's odometry can be trusted."""

from dataclasses import dataclass
from enum import IntEnum

from d2swarm_core.topics import Topic


class HealthState(IntEnum):
    GOOD = 0  # fit to fly on: the last second's step is right to 0.1 m and a tenth of its length
    DEGRADED = 1  # it may not be
    LOST = 2  # the pose is of no use


@dataclass(frozen=True)
class Health:
    """It holds from t_ns until the next one.

    An estimator publishes it at the first pose and at each change of state or cause, ahead of that frame's Odometry.
    """

    t_ns: int
    state: int
    cause: str = ""  # a short tag, such as "frozen_image"; empty when good
    reason: str = ""  # a sentence for the user


HEALTH = Topic("health", Health)
IMAGE_HEALTH = Topic("image_health", Health)  # what the front-end finds wrong with the images, at each change

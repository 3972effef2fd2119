"""What two sliding windows tell each other in an ADMM round."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Pose, PoseRows, Shape
from d2swarm_core.topics import Channel, Priority


@dataclass(frozen=True, eq=False)
class Consensus:
    """The sender's dual variables for all poses that the two drones share, so a lost message needs no repeat.

    They are given in the pair's link frame, which begins as the odom frame of the lower id.
    """

    sender: int
    receiver: int
    session: int
    receiver_session: int
    round: int
    oldest_keyframe: int  # of the sender's window
    T_odom_link: Pose
    owners: Annotated[Array, Shape("shared")]  # the drone whose pose each is
    keyframes: Annotated[Array, Shape("shared")]
    T_link_imu: Annotated[Array, PoseRows("shared")]  # the estimate plus its scaled dual variable


CONSENSUS = Channel("consensus", Consensus, Priority.CONSENSUS)

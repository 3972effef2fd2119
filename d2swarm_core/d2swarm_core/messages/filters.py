"""What the cooperative filters tell each other. A pose's error is a rotation about its frame's axes, then a shift."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Covariance6, Pose, PoseRows, Shape
from d2swarm_core.topics import Channel, Priority

_MAX_STATES = 400


def _require_covariance(covariance: Array, name: str) -> None:
    if not (
        np.abs(covariance - covariance.T).max() < 1e-6 * covariance.max() and np.linalg.eigvalsh(covariance)[0] > 0
    ):
        raise ValueError(f"{name} is not symmetric and positive definite")


@dataclass(frozen=True, eq=False)
class CommonView:
    """DISC-VIO: two keyframes have features in common, and this is where the sender believes its own to be.

    Drones that have met share a swarm frame, named by the drone that began it and the stamp at which it did.
    """

    sender: int
    receiver: int
    keyframe: int
    receiver_keyframe: int
    T_imu_receiver: Pose  # between the two keyframes
    covariance: Covariance6  # of xi in T_imu_receiver · Exp(xi)
    founder: int
    founded: int
    T_swarm_imu: Pose
    swarm_covariance: Covariance6  # of xi in Exp(xi) · T_swarm_imu
    wants_answer: bool

    def __post_init__(self) -> None:
        _require_covariance(self.covariance, "covariance")
        _require_covariance(self.swarm_covariance, "swarm_covariance")


@dataclass(frozen=True, eq=False)
class KeyframeLink:
    """CEC-VIO: what the features that two keyframes have in common say of the pose between them."""

    sender: int
    keyframe: int
    teammate: int
    teammate_keyframe: int
    T_imu_teammate: Pose
    covariance: Covariance6  # of xi in T_imu_teammate · Exp(xi)

    def __post_init__(self) -> None:
        _require_covariance(self.covariance, "covariance")
        if self.sender == self.teammate:
            raise ValueError("it links a drone to itself")


@dataclass(frozen=True, eq=False)
class FilterStep:
    """CEC-VIO: one keyframe of the sender's own filter, as linear operations on its errors.

    The errors are those of the calibration; of velocity, gyro bias and accelerometer bias; and of the pose in each
    slot. Keyframe `number` is in slot `number` modulo the count of slots.
    """

    sender: int
    session: int
    number: int
    T_odom_imu: Pose  # as published at this keyframe
    keyframes: Annotated[Array, Shape("slots")]  # 0 in a slot that is still empty
    T_filter_imu: Annotated[Array, PoseRows("slots")]  # after the correction
    first_positions: Annotated[Array, Shape("slots", 3)]
    transition: Annotated[Array, Shape(15, 15)]  # of pose, velocity and biases, from the keyframe before
    noise: Annotated[Array, Shape(15, 15)]
    columns: Annotated[Array, Shape("columns")]  # residuals = H · errors[columns] + noise of unit variance
    triangle: Annotated[Array, Shape("triangle")]  # H on and above its diagonal, row by row
    residuals: Annotated[Array, Shape("rows")]
    correction: Annotated[Array, Shape("errors")]  # what the sender then applied to its state
    covariance: Annotated[Array, Shape("covariance")]  # its upper triangle after all this; empty unless asked for
    asks: Annotated[Array, Shape("asks")]  # the drones whose covariance the sender lacks

    def __post_init__(self) -> None:
        size, slots, rows, columns = map(len, (self.correction, self.keyframes, self.residuals, self.columns))
        if not (slots >= 2 and 9 + 6 * slots <= size <= _MAX_STATES):
            raise ValueError(f"{size} states and {slots} slots do not make a filter")
        if not rows <= columns <= size or self.columns.max(initial=0) >= size:
            raise ValueError(f"its measurement does not fit a filter of {size} states")
        if len(self.triangle) != rows * columns - rows * (rows - 1) // 2:
            raise ValueError(f"{len(self.triangle)} values do not fill {rows} rows of {columns} columns")
        if len(self.covariance) not in (0, size * (size + 1) // 2):
            raise ValueError(f"{len(self.covariance)} values are not the covariance of {size} states")


COMMON_VIEWS = Channel("common_view", CommonView, Priority.CONSENSUS)
KEYFRAME_LINKS = Channel("keyframe_link", KeyframeLink, Priority.CONSENSUS, reliable=True)
FILTER_STEPS = Channel("filter_step", FilterStep, Priority.CONSENSUS, reliable=True)

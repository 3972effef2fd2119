"""The IMU's motion model, linearised at first estimates: Eq. 10 to 12."""

from dataclasses import dataclass

import numpy as np

from d2swarm_core.arrays import Array, kernel
from d2swarm_core.lie import hat, matmul, so3_exp
from d2swarm_estimation.imu import GRAVITY_VECTOR
from d2swarm_estimation.inertial import InertialModel


@dataclass(frozen=True, eq=False)
class Prediction:
    """A frame, and how its error (rotation, position, velocity, biases) follows from the last keyframe's."""

    frame: Array  # a table of one row
    transition: Array
    noise: Array


def predict(inertial: InertialModel, last: Array, first_p: Array, first_v: Array, t_ns: int) -> Prediction:
    """`first_p` and `first_v` are what the row `last` held before any update."""
    frames = inertial.next_frame(last, t_ns)
    frame, dt = frames[0], float(frames[0]["dt"])
    to_odom, transition = np.eye(15), np.eye(15)
    to_odom[:3, :3], to_odom[3:6, 3:6], to_odom[6:9, 6:9] = frame["R"], last["R"], last["R"]
    transition[3:6, :3] = -hat(frame["p"] - first_p - dt * (first_v + 0.5 * dt * GRAVITY_VECTOR))
    transition[6:9, :3] = -hat(frame["v"] - first_v - dt * GRAVITY_VECTOR)
    transition[3:6, 6:9] = dt * np.eye(3)
    transition[:9, 9:] = to_odom[:9, :9] @ frame["bias_jacobian"]
    return Prediction(frames, transition, to_odom @ np.linalg.solve(frame["information"], to_odom.T))


def corrected(poses: Array, steps: Array) -> Array:
    """Poses, each turned about the odom frame's axes and shifted by its six values of `steps`."""
    return _corrected(np.array(poses).reshape(-1, 4, 4), np.array(steps).reshape(-1, 6)).reshape(poses.shape)


@kernel
def _corrected(poses: Array, steps: Array) -> Array:
    for n in range(len(poses)):
        turned = matmul(so3_exp(steps[n, :3]), poses[n, :3])
        for i in range(3):
            poses[n, i, 3] += steps[n, 3 + i]
            for j in range(3):
                poses[n, i, j] = turned[i, j]
    return poses

"""What teammates have said about themselves, in their own odom frames.

`d2swarm_estimation.teammates` keeps a teammate's newest state. Trajectory matching and detections need its position at
any time in the last seconds, and for hundreds of teammates in one call, so LiDAR teammates are kept here.
"""

import math

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array, kernel
from d2swarm_core.lie import matmul, so3_exp
from d2swarm_core.messages.lidar import LidarState

SLOTS = 256
SILENT_S = 2.0  # a teammate's state is not extrapolated further
_HISTORY = 256  # states kept, at least
# Extrapolation trusts acceleration and turning for about so long.
_ACCELERATION_LASTS_S, _TURN_LASTS_S = 0.6, 0.4
_ACCELERATION_SIGMA, _JERK_SIGMA = 0.3, 2.0  # m/s², m/s³


class Team:
    """Each teammate has a slot: its row in the arrays here, and in those of `Extrinsics`. Times are in seconds."""

    def __init__(self, epoch_ns: int) -> None:
        self.slots: dict[int, int] = {}
        self.ids, self.sessions = np.zeros(SLOTS, np.int64), np.zeros(SLOTS, np.int64)
        self.heard_s = np.full(SLOTS, -np.inf)  # the time of the newest state
        self.drift_m2, self.open_loop_m2, self.hops = np.zeros(SLOTS), np.zeros(SLOTS), np.zeros(SLOTS, np.int64)
        self._epoch_ns = epoch_ns
        self._rotations, self._turn_rates = np.zeros((SLOTS, 3, 3)), np.zeros((SLOTS, 3))
        self._history = np.zeros((SLOTS, 2 * _HISTORY, 10))  # time, position, velocity, acceleration
        self._counts = np.zeros(SLOTS, np.int64)

    def seconds(self, t_ns: int) -> float:
        return (t_ns - self._epoch_ns) / NS_PER_S

    def slot_of(self, drone: int, session: int) -> int | None:
        slot = self.slots.get(drone)
        return slot if slot is not None and self.sessions[slot] == session else None

    def slot_for(self, drone: int) -> int:
        """For a new or restarted teammate: its old slot, or else the one that is silent for longest."""
        return self.slots.get(drone, int(np.argmin(self.heard_s)))

    def admit(self, slot: int, drone: int, session: int) -> None:
        self.slots.pop(int(self.ids[slot]), None)
        self.slots[drone] = slot
        self.ids[slot], self.sessions[slot], self.heard_s[slot], self._counts[slot] = drone, session, -np.inf, 0

    def add(self, slot: int, state: LidarState) -> None:
        t, count = self.seconds(state.t_ns), self._counts[slot]
        if t <= self.heard_s[slot]:
            if t > self.heard_s[slot] - SILENT_S:
                return  # overtaken on the radio
            count = 0  # a clock was set
        if count == 2 * _HISTORY:
            self._history[slot, :_HISTORY], count = self._history[slot, _HISTORY:], _HISTORY
        row = self._history[slot, count]
        row[0], row[1:4], row[4:7], row[7:] = t, state.T_odom_imu[:3, 3], state.velocity, state.acceleration
        self._counts[slot], self.heard_s[slot] = count + 1, t
        self._rotations[slot], self._turn_rates[slot] = state.T_odom_imu[:3, :3], state.angular_velocity
        self.drift_m2[slot], self.open_loop_m2[slot], self.hops[slot] = state.drift_m2, state.doubt_m2, state.hops

    def heard(self, t: float) -> Array:
        """The slots of the teammates whose state is known around a time."""
        return np.flatnonzero(np.abs(self.heard_s - t) < SILENT_S)

    def positions(self, slots: Array, times: Array) -> tuple[Array, Array]:
        """Temporal compensation (Sect. V-C2): positions at the times, and the variance that it adds on each axis."""
        return _positions(self._history, self._counts, slots, times)

    def rotations(self, slots: Array, t: float) -> Array:
        return _rotations(self._rotations, self._turn_rates, slots, t - self.heard_s[slots])


@kernel
def _positions(history: Array, counts: Array, slots: Array, times: Array) -> tuple[Array, Array]:
    positions, variances = np.empty((len(slots), 3)), np.empty(len(slots))
    for n in range(len(slots)):
        s, low, high = slots[n], 0, counts[slots[n]] - 1
        while low < high:  # to the nearest state
            middle = (low + high) // 2
            if times[n] > (history[s, middle, 0] + history[s, middle + 1, 0]) / 2:
                low = middle + 1
            else:
                high = middle
        dt = times[n] - history[s, low, 0]
        age = abs(dt) / _ACCELERATION_LASTS_S
        pushed = _ACCELERATION_LASTS_S**2 * (age - 1 + math.exp(-age))  # dt²/2 at first
        for axis in range(3):
            positions[n, axis] = history[s, low, 1 + axis] + dt * history[s, low, 4 + axis]
            positions[n, axis] += pushed * history[s, low, 7 + axis]
        variances[n] = (_ACCELERATION_SIGMA * dt**2 / 2) ** 2 + (_JERK_SIGMA * dt**3 / 6) ** 2
    return positions, variances


@kernel
def _rotations(rotations: Array, turn_rates: Array, slots: Array, ages: Array) -> Array:
    turned, turn = np.empty((len(slots), 3, 3)), np.empty(3)
    for n in range(len(slots)):
        for axis in range(3):
            turn[axis] = turn_rates[slots[n], axis] * _TURN_LASTS_S * math.tanh(ages[n] / _TURN_LASTS_S)
        R = matmul(rotations[slots[n]], so3_exp(turn))
        for i in range(3):
            for j in range(3):
                turned[n, i, j] = R[i, j]
    return turned

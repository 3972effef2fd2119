"""Whether a teammate's traffic and states are those of a working drone."""

import math

from d2swarm_comm.budget import Allowance
from d2swarm_core.arrays import NS_PER_S
from d2swarm_core.messages.teammates import DroneState

_PACKETS_PER_S = 1000
_BYTES_PER_S = 4_000_000
_BURST_S = 2.0
_REPEATS = 10
_TOP_SPEED = 100.0  # m/s
_FARTHEST_M = 100_000.0
_LONGEST_JUMP_M = 5.0


class ImplausibleError(Exception):
    """The text completes "Drone 2 is set aside, because ..."."""


class PlausibilityCheck:
    def __init__(self) -> None:
        self._packets = Allowance(_PACKETS_PER_S, _BURST_S)
        self._bytes = Allowance(_BYTES_PER_S, _BURST_S)
        self._newest: tuple[int, DroneState, list[float]] | None = None  # with its packet's sequence, and its position
        self._repeats = 0

    def count(self, size: int, now_ns: int) -> None:
        if not (self._packets.is_open(now_ns) and self._bytes.is_open(now_ns)):
            raise ImplausibleError(
                f"it floods the radio, with over {_PACKETS_PER_S} packets or {_BYTES_PER_S} bytes a second"
            )
        self._packets.spend(1)
        self._bytes.spend(size)

    def is_news(self, state: DroneState, sequence: int) -> bool:
        """False for a state that was sent after a newer one. One that was only overtaken on the way is news."""
        position = state.T_odom_imu[:3, 3].tolist()
        speed, distance = math.hypot(*state.velocity.tolist()), math.hypot(*position)
        if speed > _TOP_SPEED or distance > _FARTHEST_M:
            raise ImplausibleError(f"its odometry has diverged: {speed:.3g} m/s, {distance:.3g} m from its start")
        if self._newest is not None:
            last_sequence, last, last_position = self._newest
            if sequence < last_sequence:
                return True
            if state.session == last.session:
                if state.t_ns <= last.t_ns:
                    self._count_repeat()
                    return False
                jump = math.dist(position, last_position)
                if jump > _LONGEST_JUMP_M + _TOP_SPEED * (state.t_ns - last.t_ns) / NS_PER_S:
                    raise ImplausibleError(f"its odometry has diverged: it jumped by {jump:.3g} m")
        self._newest, self._repeats = (sequence, state, position), 0
        return True

    def forget_states(self) -> None:
        self._newest, self._repeats = None, 0

    def _count_repeat(self) -> None:
        self._repeats += 1
        if self._repeats >= _REPEATS:
            raise ImplausibleError("it repeats old states")

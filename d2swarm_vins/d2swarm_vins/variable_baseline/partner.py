"""The other drone, and the asynchronous ADMM (ARock) that makes both maps agree on all keyframe poses.

A dual variable z is kept as the pose -z/γ, which is the target of the other drone's estimate.
"""

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.baseline import PairRound
from d2swarm_estimation import admm
from d2swarm_vins.variable_baseline.local_map import LocalMap
from d2swarm_vins.variable_baseline.window import Key, Window

_STEP = 0.8  # η; below 1, since the partner's dual variables are late
_SILENT_NS = 3 * NS_PER_S
_MOST_AHEAD_NS, _MOST_OFFSET_STEP_NS = NS_PER_S, NS_PER_S // 10
_RANGES_SENT_NS = NS_PER_S // 2
_MAX_KEYFRAMES = 64  # well above what two windows hold


class Partner:
    def __init__(self, window: Window) -> None:
        self._window = window
        self.latest: PairRound | None = None  # None while no partner is heard
        self._duals: dict[Key, Array] = {}
        self._depths_m: list[float] = []

    def receive(self, message: PairRound) -> None:
        window, latest = self._window, self.latest
        if latest and (message.sender_clock_ns <= latest.sender_clock_ns or message.t_ns <= latest.t_ns):
            return  # overtaken on the way, or repeated
        if not -_SILENT_NS < message.t_ns - window.now_ns < _MOST_AHEAD_NS:
            return  # a wild stamp would shut out the true rounds that follow
        if latest and abs(message.t_ns - message.sender_clock_ns - window.partner_offset_ns) > _MOST_OFFSET_STEP_NS:
            return  # if its clock was set, it is taken up again after a silence
        if len(message.keyframes) > _MAX_KEYFRAMES or message.sender_clock_ns < 0 or (message.depths_m <= 0).any():
            return
        if latest is None:
            window.partner_ranges.clear()
        self.latest, window.partner_id = message, message.sender
        window.partner_offset_ns, window.partner_antenna = message.t_ns - message.sender_clock_ns, message.antenna
        is_new = message.range_stamps > (window.partner_ranges[-1][0] if window.partner_ranges else -1)
        window.partner_ranges += zip(
            message.range_stamps[is_new].tolist(), message.ranges_m[is_new].tolist(), strict=True
        )

    def falls_silent(self) -> bool:
        """True once, when it has not been heard for so long that the two maps have drifted apart."""
        if self.latest is None or abs(self._window.now_ns - self.latest.t_ns) < _SILENT_NS:
            return False
        self.latest = None
        return True

    @property
    def follows(self) -> bool:
        """The drone with the lower id leads."""
        return self.latest is not None and self._window.drone_id < self.latest.sender

    def shares(self, map_id: int) -> bool:
        return self.latest is not None and self.latest.map_id == map_id

    def targets(self, map_id: int) -> dict[Key, Array]:
        """Its newest dual variables in this map, for the keyframes that both windows hold."""
        message = self.latest
        if message is None or message.map_id != map_id:
            return {}
        return {key: T for key, T in zip(_keys(message), message.T_map_camera, strict=True) if self._window.holds(key)}

    def bring_in(self, local_map: LocalMap) -> dict[Key, Array]:
        """Add its new keyframes to the map, and return the targets.

        ADMM reaches the joint optimum only if both drones use the same penalty, so the leader's depths count.
        """
        targets = self.targets(local_map.id)
        if len(local_map.poses) < _MAX_KEYFRAMES:
            local_map.poses = targets | local_map.poses
        if targets and self.latest and not self.follows:
            local_map.depths_m.update(zip(_keys(self.latest), self.latest.depths_m.tolist(), strict=True))
        return {key: T for key, T in targets.items() if key in local_map.poses}

    def update_duals(self, local_map: LocalMap, targets: dict[Key, Array]) -> None:
        """Eq. 63. A dual variable starts at the estimate, and stays there until the partner has that keyframe too."""
        duals = dict(local_map.poses)
        if shared := [key for key in targets if key in self._duals]:
            ours, theirs = (np.array([poses[key] for key in shared]) for poses in (self._duals, targets))
            reflections = admm.reflected_poses(local_map.stack(shared), theirs)
            duals.update(zip(shared, admm.relaxed_poses(ours, reflections, _STEP), strict=True))
        self._duals, self._depths_m = duals, [local_map.depths_m[key] for key in duals]

    def forget_duals(self) -> None:
        self._duals, self._depths_m = {}, []

    def message(self, session: int, map_id: int, T_odom_map: Array) -> PairRound:
        window, keys = self._window, list(self._duals)
        ranges = [each for each in window.own_ranges if each[0] > window.now_ns - _RANGES_SENT_NS]
        return PairRound(
            sender=window.drone_id,
            t_ns=window.now_ns,
            sender_clock_ns=window.now_ns,
            session=session,
            map_id=map_id,
            T_odom_map=T_odom_map,
            antenna=window.antenna,
            owners=np.array([key.owner for key in keys], np.uint16),
            keyframes=np.array([key.id for key in keys], np.int64),
            T_map_camera=np.array(list(self._duals.values())).reshape(-1, 4, 4),
            depths_m=np.array(self._depths_m),
            range_stamps=np.array([t_ns for t_ns, _ in ranges], np.int64),
            ranges_m=np.array([distance for _, distance in ranges]),
        )


def _keys(message: PairRound) -> list[Key]:
    return list(map(Key, message.owners.tolist(), message.keyframes.tolist()))

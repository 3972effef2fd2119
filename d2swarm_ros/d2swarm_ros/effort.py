"""Does less when the CPU is short, before a frame has to be dropped."""

from d2swarm_core.messages.effort import LEAST_SHARE, Effort

BEHIND_FRAMES = 3  # the first frame is dropped at eight
_CUT, _CUT_AFTER_S = 0.7, 0.2  # one slow frame, such as the estimator's start, is made up sooner
_RAISE, _RAISE_AFTER_S = 1.2, 3.0


class EffortControl:
    """It cuts the effort quickly while frames queue up, and raises it slowly while they do not."""

    def __init__(self) -> None:
        self.share = 1.0
        self._is_behind, self._since_s = False, 0.0

    def update(self, backlog: int, now_s: float) -> Effort | None:
        """The new effort, if it has changed."""
        if (backlog >= BEHIND_FRAMES) != self._is_behind:
            self._is_behind, self._since_s = not self._is_behind, now_s
        factor, after_s = (_CUT, _CUT_AFTER_S) if self._is_behind else (_RAISE, _RAISE_AFTER_S)
        share = min(max(self.share * factor, LEAST_SHARE), 1.0)
        if now_s - self._since_s < after_s or share == self.share:
            return None
        self.share, self._since_s = share, now_s
        return Effort(share)

"""A limit on how often something is done."""


class Pace:
    """Lets things happen at a mean interval, with a little room for those that come unevenly."""

    def __init__(self) -> None:
        self._due_ns: int | None = None

    def allows(self, t_ns: int, interval_ns: int) -> bool:
        if self._due_ns is not None and t_ns < self._due_ns - interval_ns // 2:
            return False
        self._due_ns = max(t_ns, self._due_ns or t_ns) + interval_ns
        return True

"""The account of what was skipped or corrected."""

from collections import Counter

PERMANENT = (
    "To make the correction permanent, run `d2swarm doctor` with --out FILE, and from then on give --calib FILE."
)


class Faults:
    """Counts faults by kind, such as "imu: repeated stamp", and keeps the words of the first of each."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first: dict[str, str] = {}
        self._unreported: dict[str, str] = {}

    def note(self, kind: str, text: str) -> None:
        self.counts[kind] += 1
        self._first.setdefault(kind, text)
        if str(self.counts[kind]).rstrip("0") == "1":
            self._unreported[kind] = self._with_count(kind, text)

    def include(self, other: "Faults") -> None:
        self.counts.update(other.counts)
        self._first = other._first | self._first
        self._unreported |= other.summary()

    def take_news(self) -> list[tuple[str, str]]:
        """Kind and text of faults since the last call: the 1st, 10th, 100th... of a kind, so as not to flood a log."""
        news, self._unreported = list(self._unreported.items()), {}
        return news

    def summary(self) -> dict[str, str]:
        """A sentence for each kind."""
        return {kind: self._with_count(kind, text) for kind, text in self._first.items()}

    def _with_count(self, kind: str, text: str) -> str:
        return text if self.counts[kind] == 1 else f"{text} ({self.counts[kind]} times in all)"


def seconds(t_ns: int) -> str:
    return f"{t_ns / 1e9:.3f} s"

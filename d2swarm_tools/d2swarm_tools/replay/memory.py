"""The memory of this process, which it shares with the other drones of its worker."""

from pathlib import Path

_STATUS = Path("/proc/self/status")


def resident_mb() -> float | None:
    return _status_mb("VmRSS:")


def peak_mb() -> float | None:
    return _status_mb("VmHWM:")


def _status_mb(name: str) -> float | None:
    """None where the system does not tell."""
    words = _STATUS.read_text("utf-8", "replace").split() if _STATUS.exists() else []
    return round(int(words[words.index(name) + 1]) * 1024 / 1e6, 1) if name in words else None

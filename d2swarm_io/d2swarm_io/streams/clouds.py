"""Point clouds as drivers send them, turned into scans with a time for each point."""

from collections import Counter, deque
from statistics import median
from typing import Any

import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.errors import InputError
from d2swarm_core.limits import MAX_SCAN_POINTS
from d2swarm_core.messages.sensors import Scan
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.point_times import sweep_shares

_TIME_FIELDS = ("t", "time", "timestamp", "offset_time", "time_offset", "time_stamp", "timestamps", "stamps")
_REFLECTIVITY_FIELDS = ("reflectivity", "intensity")  # Ouster has both, and only the first is calibrated
_FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_UNITS_S = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_LONGEST_SWEEP_S = 1.0
_USUAL_SWEEP_S = 0.1
_MOST_FAR_BEHIND = 5


class CloudDecoder:
    """Decodes one LiDAR's `PointCloud2` or Livox `CustomMsg` messages; the latter as `read_livox` gives them.

    `counts` holds what was skipped, by reason. `warnings` only grows, and has each sentence once. `timing` says how
    the points' times were understood.
    """

    def __init__(self, time_offset_s: float = 0.0, infers_times: bool = True) -> None:
        """A point stamped t was measured at t + `time_offset_s` on the IMU's clock."""
        self.counts: Counter[str] = Counter()
        self.warnings: list[str] = []
        self.timing = "not known yet"
        self._time_offset_ns = round(time_offset_s * NS_PER_S)
        self._infers_times = infers_times
        self._periods_s: deque[float] = deque(maxlen=5)
        self._unit_votes: Counter[str] = Counter()
        self._last_ns: int | None = None
        self._far_behind = 0  # scans in a row

    def decode(self, message: Any) -> Scan | None:
        """The scan, or None if it was skipped. A cloud without x, y and z is an InputError."""
        stamp_ns = message.header.stamp.sec * NS_PER_S + message.header.stamp.nanosec
        if hasattr(message, "timebase"):
            cloud = message.points
            stamp_ns = message.timebase if abs(message.timebase - stamp_ns) < NS_PER_S else stamp_ns
        elif len(message.data) < _size_bytes(message):
            return self._skip("truncated scans")
        else:
            cloud = _records(message)
        if len(cloud) == 0:
            return self._skip("empty scans")

        time_field = _first_field(cloud, _TIME_FIELDS)
        points = np.empty((len(cloud), 3), np.float32)
        points[:, 0], points[:, 1], points[:, 2] = cloud["x"], cloud["y"], cloud["z"]
        times = cloud[time_field].astype(np.float64) if time_field else np.zeros(len(cloud))
        kept = self._returned(points, times)
        if len(kept) == 0:
            return self._skip("empty scans")

        seconds = self._seconds_after_stamp(times[kept], time_field, stamp_ns)
        if seconds is None:
            is_image = message.width > message.height > 1 if hasattr(message, "height") else False
            columns = kept % message.width / (message.width - 1) if is_image else None
            seconds = self._inferred_seconds(points[kept], columns, time_field, float(np.ptp(times[kept])))
        end_s = float(seconds.max())
        t_ns = stamp_ns + round(end_s * NS_PER_S) + self._time_offset_ns
        if not self._advances(t_ns):
            return self._skip("scans whose stamp went back")
        offsets_s = np.maximum(seconds - end_s, -_LONGEST_SWEEP_S).astype(np.float32)
        return Scan(t_ns, points.take(kept, axis=0), offsets_s, self._reflectivity(cloud, kept))

    def _advances(self, t_ns: int) -> bool:
        """When scans stay far behind the last, it was that one's stamp that was wrong, or the clock was set."""
        back_ns = -1 if self._last_ns is None else self._last_ns - t_ns
        self._far_behind = self._far_behind + 1 if back_ns > NS_PER_S else 0
        if back_ns >= 0 and self._far_behind <= _MOST_FAR_BEHIND:
            return False
        if _USUAL_SWEEP_S / 10 < -back_ns / NS_PER_S <= _LONGEST_SWEEP_S:
            self._periods_s.append(-back_ns / NS_PER_S)
        self._last_ns, self._far_behind = t_ns, 0
        return True

    def _returned(self, points: Array, times: Array) -> Array:
        """Indices of the real points. Drivers mark a ray with no return by NaN or by (0, 0, 0)."""
        squared_range = np.einsum("ij,ij->i", points, points)
        finite = np.isfinite(squared_range) & np.isfinite(times)
        if not finite.all():
            self.counts["NaN points"] += int(np.count_nonzero(~finite))
        return np.flatnonzero(finite & (squared_range > 0))

    def _seconds_after_stamp(self, times: Array, field: str | None, stamp_ns: int) -> Array | None:
        span = float(np.ptp(times))
        if span > 0:  # The units are a thousand apart, so one alone gives a sweep a likely length.
            self._unit_votes[next((u for u, s in _UNITS_S.items() if span * s <= _LONGEST_SWEEP_S), "")] += 1
        unit = self._unit_votes.most_common(1)[0][0] if self._unit_votes else ""
        if not unit or span * _UNITS_S[unit] > _LONGEST_SWEEP_S:
            return None

        seconds, stamp_s = times * _UNITS_S[unit], stamp_ns / NS_PER_S
        first, last = float(seconds.min()), float(seconds.max())
        from_zero, from_stamp = (max(first - origin, origin - last, 0.0) for origin in (0.0, stamp_s))
        if min(from_zero, from_stamp) > _LONGEST_SWEEP_S:
            self.timing = f"'{field}', in {unit} on the LiDAR's own clock"
            self._warn(
                f"The points' field '{field}' is on another clock than the cloud's stamp, so the stamp is taken as the "
                "time of the first point. If it is not, fast motion is estimated worse: synchronise the LiDAR's clock."
            )
            return seconds - first
        relative = from_zero <= from_stamp
        self.timing = f"'{field}', in {unit} {'after the stamp' if relative else 'since the epoch'}"
        return seconds if relative else seconds - stamp_s

    def _inferred_seconds(self, points: Array, columns: Array | None, field: str | None, span: float) -> Array:
        """The stamp is taken for the sweep's end. If it is its start, that shows as a time offset."""
        if not self._infers_times:
            self.timing = "none"
            return np.zeros(len(points))
        if field is None:
            cause = f"The cloud has no per-point time (a field named one of: {', '.join(_TIME_FIELDS)})"
        else:
            cause = f"The points' field '{field}' {'spans more than a sweep' if span else 'is the same for all'}"
        fix = "Set the driver to send each point's time (for RoboSense, the point type XYZIRT)."
        shares = sweep_shares(points, columns)
        if shares is None:
            self.timing = "none"
            self._warn(f"{cause}, and their order shows none. Fast flight and turns smear the map and add drift. {fix}")
            return np.zeros(len(points))
        self.timing = "their order and azimuth"
        self._warn(
            f"{cause}, so times are taken from the points' order and azimuth. {fix} If all points are measured at one "
            "instant, as in a simulator, set inputs.infer_point_times=false."
        )
        return (shares - shares.max()) * (median(self._periods_s) if self._periods_s else _USUAL_SWEEP_S)

    def _reflectivity(self, cloud: Array, kept: Array) -> Array:
        field = _first_field(cloud, _REFLECTIVITY_FIELDS)
        if field is None:
            self._warn("The cloud has no field 'reflectivity' or 'intensity', so this drone cannot spot teammates.")
            return np.zeros(len(kept), np.float32)
        return np.fmin(np.fmax(cloud[field].astype(np.float32)[kept], 0), 255)  # these turn NaN into 0

    def _skip(self, reason: str) -> Scan | None:
        self.counts[reason] += 1
        return None

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def decode_cloud(decoder: CloudDecoder, message: Any, faults: Faults) -> Scan | None:
    """Decode, and enter what the decoder skipped or assumed among the faults."""
    size = len(message.points) if hasattr(message, "points") else message.width * message.height
    if size > MAX_SCAN_POINTS:
        raise InputError(f"A scan has {size} points, over the limit of {MAX_SCAN_POINTS}. Is this the LiDAR's topic?")
    warnings, counts = len(decoder.warnings), decoder.counts.copy()
    scan = decoder.decode(message)
    for number, text in enumerate(decoder.warnings[warnings:], warnings):
        faults.note(f"lidar: assumption {number + 1}", text)
    for reason in decoder.counts - counts if scan is None else ():
        faults.note(f"lidar: {reason}", f"lidar: skipped {reason}.")
    return scan


def _first_field(cloud: Array, names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in (cloud.dtype.names or ())), None)


def _row_bytes(message: Any) -> int:
    return max(message.row_step if message.height > 1 else 0, message.width * message.point_step)


def _size_bytes(message: Any) -> int:
    return (
        max(message.height - 1, 0) * _row_bytes(message) + min(message.height, 1) * message.width * message.point_step
    )


def _records(message: Any) -> Array:
    """A PointCloud2's points as records, with the fields that are used."""
    if message.width * message.height == 0:
        return np.empty(0)
    wanted = ("x", "y", "z", *_TIME_FIELDS, *_REFLECTIVITY_FIELDS)
    fields = {f.name.lower(): f for f in message.fields if f.name.lower() in wanted and f.datatype in _FIELD_TYPES}
    if not {"x", "y", "z"} <= fields.keys():
        seen = ", ".join(field.name for field in message.fields) or "none"
        raise InputError(f"The point cloud needs the fields x, y and z; it has: {seen}. Is this the LiDAR's topic?")
    order = ">" if message.is_bigendian else "<"
    layout = {name: (np.dtype(order + _FIELD_TYPES[f.datatype]), f.offset) for name, f in fields.items()}
    for name, (kind, offset) in layout.items():
        if offset + kind.itemsize > message.point_step:
            raise InputError(
                f"The point cloud's field '{name}' ends at byte {offset + kind.itemsize}, but its point_step is "
                f"{message.point_step}. Fix the program that publishes it."
            )
    formats, offsets = zip(*layout.values(), strict=True)
    record = np.dtype({"names": list(layout), "formats": formats, "offsets": offsets, "itemsize": message.point_step})
    strides = (_row_bytes(message), message.point_step)
    return np.ndarray((message.height, message.width), record, message.data, strides=strides).reshape(-1)

import array
from types import SimpleNamespace as Fields

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from d2swarm_core.errors import InputError
from d2swarm_io.streams.clouds import CloudDecoder
from d2swarm_io.streams.livox import read_livox
from ros_messages import Messages

STAMP_NS = 1_700_000_000_250_000_000
SWEEP_S = np.linspace(0, 0.1, 50)
POINTS = np.random.default_rng(0).uniform(1, 9, (50, 3)).astype(np.float32)
CODES = {"u1": 2, "u2": 4, "u4": 6, "f4": 7, "f8": 8}
BRIGHT = np.arange(50) * 5

# The step, the fields as (type, offset, values), and the time of the last point after the stamp.
DRIVERS = {
    "livox": (26, {"intensity": ("f4", 12, BRIGHT), "timestamp": ("f8", 18, STAMP_NS + SWEEP_S * 1e9)}, 0.1),
    "ouster": (
        48,
        {"intensity": ("f4", 16, 0), "t": ("u4", 20, SWEEP_S * 1e9), "reflectivity": ("u2", 24, BRIGHT)},
        0.1,
    ),
    "velodyne": (22, {"intensity": ("f4", 12, BRIGHT), "time": ("f4", 18, SWEEP_S - 0.099)}, 0.001),
    "hesai": (26, {"intensity": ("f4", 12, BRIGHT), "timestamp": ("f8", 18, STAMP_NS / 1e9 + SWEEP_S)}, 0.1),
    "robosense": (26, {"intensity": ("f4", 12, BRIGHT), "timestamp": ("f8", 18, STAMP_NS / 1e9 + SWEEP_S - 0.1)}, 0),
    "milliseconds": (20, {"intensity": ("u1", 12, BRIGHT), "time": ("f4", 16, SWEEP_S * 1e3)}, 0.1),
    "microseconds": (20, {"intensity": ("u1", 12, BRIGHT), "time": ("u4", 16, np.round(SWEEP_S * 1e6))}, 0.1),
}


def header(stamp_ns):
    return Fields(stamp=Fields(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9))


def cloud(step, extra, points=POINTS, stamp_ns=STAMP_NS, order="<", height=1, padding=0):
    fields = {name: ("f4", 4 * k, points[:, k]) for k, name in enumerate("xyz")} | extra
    data = np.zeros((len(points), step), np.uint8)
    for kind, offset, values in fields.values():
        column = np.broadcast_to(values, len(points)).astype(order + kind)
        data[:, offset : offset + column.itemsize] = column.view(np.uint8).reshape(-1, column.itemsize)
    rows = np.pad(data.reshape(height, data.size // height), ((0, 0), (0, padding)))
    return Fields(
        header=header(stamp_ns),
        fields=[Fields(name=name, offset=at, datatype=CODES[kind]) for name, (kind, at, _) in fields.items()],
        height=height,
        width=len(points) // height,
        point_step=step,
        row_step=rows.shape[1],
        is_bigendian=order == ">",
        data=array.array("B", rows.tobytes()),
    )


def assert_whole(scan, end_ns):
    assert abs(scan.t_ns - end_ns) < 1000
    np.testing.assert_array_equal(scan.points, POINTS)
    np.testing.assert_allclose(scan.offsets_s, SWEEP_S - 0.1, atol=1e-6)
    np.testing.assert_array_equal(scan.reflectivity, BRIGHT)


@pytest.mark.parametrize("layout", [{}, {"order": ">"}, {"height": 5, "padding": 6}])
@pytest.mark.parametrize("driver", DRIVERS)
def test_each_driver_gives_the_same_scan(driver, layout):
    step, fields, end_s = DRIVERS[driver]
    decoder = CloudDecoder()
    assert_whole(decoder.decode(cloud(step, fields, **layout)), STAMP_NS + round(end_s * 1e9))
    assert not decoder.warnings and not decoder.counts


@pytest.mark.parametrize("frame", ["", "abc", "abcd", "livox_frame"])
@pytest.mark.parametrize("ros1", [False, True])
def test_livox_custom_message(ros1, frame):
    rows = zip(POINTS, BRIGHT, SWEEP_S, strict=True)
    messages = Messages(ros1)
    data = messages.serialised(messages.livox(STAMP_NS, frame, [(round(t * 1e9), *xyz, r) for xyz, r, t in rows]))
    assert read_livox(data, ros1).header.frame_id == frame
    with pytest.raises(ValueError, match="length"):
        read_livox(data[:-5], ros1)
    scan = CloudDecoder(0.02).decode(read_livox(data, ros1))
    assert_whole(scan, STAMP_NS + 120_000_000)


def test_absolute_times_of_a_simulator_that_starts_at_zero():
    fields = {"intensity": ("f4", 12, BRIGHT), "timestamp": ("f8", 18, 0.3 + SWEEP_S)}
    assert_whole(CloudDecoder().decode(cloud(26, fields, stamp_ns=300_000_000)), 400_000_000)


def test_times_on_another_clock_start_at_the_stamp():
    decoder = CloudDecoder()
    scan = decoder.decode(cloud(26, {"intensity": ("f4", 12, BRIGHT), "timestamp": ("f8", 18, 991.5 + SWEEP_S)}))
    assert_whole(scan, STAMP_NS + 100_000_000)
    assert "another clock" in decoder.warnings[0]


@pytest.mark.parametrize("times", [{}, {"time": ("f4", 16, 0)}, {"time": ("f4", 16, SWEEP_S * 1e13)}])
def test_a_cloud_without_usable_times_runs_with_one_warning(times):
    decoder = CloudDecoder()
    for k in range(3):
        scan = decoder.decode(cloud(20, {"intensity": ("f4", 12, 1)} | times, stamp_ns=STAMP_NS + k))
        assert scan.t_ns == STAMP_NS + k and not scan.offsets_s.any()
    assert len(decoder.warnings) == 1 and "smear" in decoder.warnings[0]


def test_bad_scans_and_points_are_skipped_and_counted():
    step, fields, _ = DRIVERS["velodyne"]
    points = POINTS.copy()
    points[:3, 1], points[3, 0], points[4] = np.nan, np.inf, 0
    cut = cloud(step, fields)
    del cut.data[-1]
    decoder = CloudDecoder()
    np.testing.assert_array_equal(decoder.decode(cloud(step, fields, points)).points, POINTS[5:])
    for message in cloud(12, {}, POINTS[:0]), cloud(step, fields, 0 * POINTS), cloud(step, fields), cut:
        assert decoder.decode(message) is None
    assert decoder.counts == {"NaN points": 4, "empty scans": 2, "scans whose stamp went back": 1, "truncated scans": 1}


def test_one_stamp_far_ahead_does_not_block_all_later_scans():
    step, fields, _ = DRIVERS["velodyne"]
    decoder, stamps = CloudDecoder(), [STAMP_NS + 10**15, *(STAMP_NS + 10**8 * k for k in range(8))]
    passed = [decoder.decode(cloud(step, fields, stamp_ns=stamp_ns)) is not None for stamp_ns in stamps]
    assert passed == [True] + [False] * 5 + [True] * 3


def test_a_cloud_without_coordinates_is_refused():
    message = cloud(16, {"intensity": ("f4", 12, 1)})
    del message.fields[2]
    with pytest.raises(InputError, match="it has: x, y, intensity"):
        CloudDecoder().decode(message)


def test_real_ouster_scans(shared):
    decoder = CloudDecoder()
    with AnyReader([shared / "data/lidar/ouster_os1_128"]) as bag:
        clouds = [bag.deserialize(raw, c.msgtype) for c, _, raw in bag.messages() if "PointCloud2" in c.msgtype]
    scans = [decoder.decode(message) for message in clouds]
    assert np.diff([scan.t_ns for scan in scans]) == pytest.approx(1e8, rel=0.01)
    assert decoder.counts["NaN points"] == pytest.approx(0.18 * 3 * 128 * 1024, rel=0.05)
    assert scans[0].reflectivity.max() == 255 and decoder.timing == "'t', in ns after the stamp"

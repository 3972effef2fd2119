import contextlib
import dataclasses
import sys
import typing

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from d2swarm_core import codec, lie, messages
from d2swarm_core.codec.layout import DEFINITIONS, TYPESTORE, layout_of
from d2swarm_core.messages.fields import PoseRows
from d2swarm_core.messages.status import Event
from d2swarm_core.messages.teammates import MapFrame, TeammatePoses
from d2swarm_core.topics import CHANNELS

messages.import_all()
MESSAGE_TYPES = {
    name: value
    for module_name, module in sorted(sys.modules.items())
    if module_name.startswith("d2swarm_core.messages.") and module_name.rpartition(".")[2] not in ("fields", "sensors")
    for name, value in vars(module).items()
    if isinstance(value, type) and dataclasses.is_dataclass(value) and value.__module__ == module_name
}


def example(message_type, size, rng):
    def value(hint):
        if not hasattr(hint, "__metadata__"):
            return {int: 1, float: 0.25, bool: True, str: "größe", bytes: bytes(range(size))}[hint]
        annotation = hint.__metadata__[0]
        if isinstance(annotation, PoseRows):
            poses = lie.pose(Rotation.from_quat(rng.normal(size=(3, 4))).as_matrix(), rng.normal(size=(3, 3)))
            return poses[:size] if annotation.count else poses[0]
        return rng.integers(0, 2, [size if isinstance(n, str) else n for n in annotation.sizes])

    hints = typing.get_type_hints(message_type, include_extras=True)
    return message_type(*(value(hints[field.name]) for field in dataclasses.fields(message_type)))


def test_every_definition_has_a_dataclass():
    assert {path.stem for path in DEFINITIONS.glob("*.msg")} == set(MESSAGE_TYPES)


@pytest.mark.parametrize("name", MESSAGE_TYPES)
def test_dataclass_mirrors_its_definition_and_survives_the_wire(name):
    layout_of(MESSAGE_TYPES[name])
    if hasattr(MESSAGE_TYPES[name], "__post_init__"):
        return  # it refuses made-up values
    for size in (0, 3):
        sent = example(MESSAGE_TYPES[name], size, np.random.default_rng(size))
        received = codec.decode(codec.encode(sent), type(sent))
        wire_name = layout_of(type(sent)).wire_name
        wire = TYPESTORE.deserialize_cdr(codec.encode(sent), wire_name)
        big_endian = codec.decode(TYPESTORE.serialize_cdr(wire, wire_name, little_endian=False), type(sent))
        np.testing.assert_equal(vars(big_endian), vars(received))
        for field, value in vars(received).items():
            if not isinstance(value, np.ndarray):
                assert value == getattr(sent, field)
                continue
            assert value.flags.writeable and value.flags.c_contiguous and value.flags.aligned
            assert value.shape == getattr(sent, field).shape
            np.testing.assert_allclose(value, getattr(sent, field), atol=1e-6)


def test_every_channel_names_its_sender():
    assert all("sender" in channel.message_type.__dataclass_fields__ for channel in CHANNELS.values())


def test_a_dataclass_that_differs_from_its_definition_is_refused():
    wrong = dataclasses.make_dataclass("Event", [("t_ns", float), ("level", int), ("kind", str), ("text", str)])
    with pytest.raises(TypeError, match="t_ns is int64"):
        layout_of(wrong)


def test_bytes_are_plain_cdr():
    expected = bytes.fromhex("00010000 0500000000000000 02000000 02000000 6100 0000 01000000 00")
    assert codec.encode(Event(5, 2, "a", "")) == expected


def test_a_pose_is_position_then_quaternion():
    rotation = Rotation.from_rotvec([0.1, -0.2, 0.3])
    data = codec.encode(MapFrame(0, 1, lie.pose(rotation.as_matrix(), np.array([1.0, 2.0, 3.0])), 0.0))
    np.testing.assert_allclose(np.frombuffer(data, "<f8", 7, offset=20), [1, 2, 3, *rotation.as_quat()])


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"covariances": np.full((2, 6, 6), np.nan)}, "covariances holds nan"),
        ({"covariances": np.full((2, 6, 6), -1e200)}, "covariances holds"),
        ({"covariances": np.full((2, 6, 6), 1e20)}, "covariances holds"),  # its square overflows single precision
        ({"covariances": np.zeros((3, 6, 6))}, "do not fill"),
        ({"T_imu_teammate": np.full((2, 4, 4), np.inf)}, "T_imu_teammate holds"),
    ],
)
def test_bad_values_are_refused(changes, problem):
    message = dataclasses.replace(example(TeammatePoses, 2, np.random.default_rng(0)), **changes)
    with pytest.raises(codec.DecodeError, match=problem):
        codec.decode(codec.encode(message), TeammatePoses)


def test_a_quaternion_of_zeros_is_refused():
    with pytest.raises(codec.DecodeError, match="unit length"):
        codec.decode(b"\0\1\0\0" + bytes(80), MapFrame)


def test_damaged_bytes_give_a_decode_error_or_finite_values():
    rng = np.random.default_rng(0)
    for message_type in (kind for kind in MESSAGE_TYPES.values() if not hasattr(kind, "__post_init__")):
        clean = codec.encode(example(message_type, 3, rng))
        for _ in range(200):
            data = np.frombuffer(clean, np.uint8).copy()
            data[rng.integers(len(data), size=3)] = rng.choice([0, 0x7F, 0xFF, rng.integers(256)], 3)
            with contextlib.suppress(codec.DecodeError):
                message = codec.decode(data.tobytes()[: rng.choice([len(data), rng.integers(len(data))])], message_type)
                assert all(
                    np.isfinite(value).all() for value in vars(message).values() if not isinstance(value, str | bytes)
                )

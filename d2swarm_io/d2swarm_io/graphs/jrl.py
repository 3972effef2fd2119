"""JRL, the JSON format of multi-robot logs (McGann, Potokar and Kaess). Its truth, guesses and labels are not read."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import Array
from d2swarm_core.errors import InputError
from d2swarm_core.graph_problem import LARGEST, Problem

_INDEX_BITS = 56  # of a key; the robot's character code stands above them


@dataclass(frozen=True)
class JrlFile:
    problem: Problem
    t_ns: Array  # of each pose
    edge_t_ns: Array
    priors: dict[int, Array]  # T_map_imu, by the pose's place


@dataclass(frozen=True)
class _Field:
    """A JSON value that knows where it stands, for error messages."""

    value: Any
    file: str
    path: str = ""

    def __getitem__(self, name: str) -> "_Field":
        field = _Field(self.of(dict, "an object").get(name), self.file, f"{self.path}.{name}".lstrip("."))
        if field.value is None:
            raise field.error("is missing")
        return field

    def entries(self) -> list["_Field"]:
        return [_Field(value, self.file, f"{self.path}[{n}]") for n, value in enumerate(self.of(list, "a list"))]

    def integer(self) -> int:
        if not 0 <= self.of(int, "a whole number") < 2**63:
            raise self.error(f"is {self.value}, which is out of range")
        return int(self.value)

    def numbers(self, count: int) -> Array:
        values = self.of(list, "a list")
        if len(values) != count or not all(type(value) in (int, float) and abs(value) < LARGEST for value in values):
            raise self.error(f"should be {count} finite numbers, and is {str(values)[:60]}")
        return np.array(values, float)

    def of(self, kind: type, name: str) -> Any:
        if type(self.value) is not kind:
            raise self.error(f"should be {name}, and is {str(self.value)[:60]}")
        return self.value

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}: {self.path or 'the top level'} {problem}. Correct that field.")


def parse(text: str, name: str) -> JrlFile:
    try:
        root = _Field(json.loads(text), name)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None
    codes = [robot.integer() for robot in root["robots"].entries()]
    if not codes or len(set(codes)) < len(codes) or max(codes) > 127:
        raise root["robots"].error(f"should be different ASCII codes, and is {codes}")

    stamps: dict[int, int] = {}  # of each key, from the first entry of its own robot that names it
    edges, priors = [], []
    for code in codes:
        entries = root["measurements"][chr(code)].entries()
        for entry in entries:
            for factor in entry["measurements"].entries():
                kind = factor["type"].value
                if kind == "BetweenFactorPose3":
                    keys = [factor["key1"], factor["key2"]]
                    measured = _pose(factor["measurement"]), _information(factor["covariance"])
                    edges.append((keys, *measured, entry["stamp"].integer()))
                elif kind == "PriorFactorPose3":
                    keys = [factor["key"]]
                    priors.append((keys[0], _pose(factor["prior"])))
                else:
                    raise factor["type"].error(f"is {kind!r}, not BetweenFactorPose3 or PriorFactorPose3")
                for own in [key.value for key in keys if key.integer() >> _INDEX_BITS == code]:
                    is_start = own == code << _INDEX_BITS
                    stamps.setdefault(own, (entries[0] if is_start else entry)["stamp"].integer())
        if not any(key >> _INDEX_BITS == code for key in stamps):
            raise root["measurements"][chr(code)].error("names no pose of that robot")
    if not edges:
        raise root["measurements"].error("holds no BetweenFactorPose3")

    ordered = sorted(stamps, key=lambda key: (codes.index(key >> _INDEX_BITS), key))
    places = {key: place for place, key in enumerate(ordered)}
    ends, T_a_b, information, edge_stamps = zip(*edges, strict=True)
    a, b = np.array([_ends(keys, places) for keys in ends]).T
    problem = Problem(
        np.array([1 + codes.index(key >> _INDEX_BITS) for key in ordered]),
        np.array(ordered),
        a,
        b,
        np.array(T_a_b),
        np.array(information),
    )
    placed_priors = {_ends([key], places)[0]: T for key, T in priors}
    return JrlFile(problem, np.array([stamps[key] for key in ordered]), np.array(edge_stamps), placed_priors)


def _ends(keys: list[_Field], places: dict[int, int]) -> list[int]:
    for key in keys:
        if key.value not in places:
            raise key.error(f"is {key.value}, a pose that its robot's measurements do not have")
    if len({key.value for key in keys}) < len(keys):
        raise keys[1].error("joins a pose to itself")
    return [places[key.value] for key in keys]


def _pose(field: _Field) -> Array:
    quaternion = np.roll(field["rotation"].numbers(4), -1)
    if abs(np.linalg.norm(quaternion) - 1) > 0.01:
        raise field["rotation"].error(f"has length {np.linalg.norm(quaternion):.4g}, not 1")
    return lie.pose(lie.from_quaternion(quaternion), field["translation"].numbers(3))


def _information(field: _Field) -> Array:
    covariance = field.numbers(36).reshape(6, 6)
    covariance = (covariance + covariance.T) / 2
    if np.linalg.eigvalsh(covariance)[0] < 1 / LARGEST:
        raise field.error("is not positive definite")
    return np.linalg.inv(covariance)

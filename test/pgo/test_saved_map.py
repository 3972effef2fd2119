"""Saving a map, and localising in it on a later flight."""

import io
import json
import os
import zipfile

import numpy as np
import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import FIRST_SAVED_DRONE
from d2swarm_core.messages.graph import TRAJECTORIES
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_io import saved_map
from d2swarm_pgo.swarm_map import SwarmMap
from graph_swarm import Flight, Run, ate

EARLIER = [Flight(1, 60), Flight(2, 60)]


def settings(**paths):
    return Settings(pgo={name: str(path) for name, path in paths.items()})


def load(path):
    saved_map.hand_over(SwarmMap(1, Rig(), settings(load_map=path)))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    run = Run(EARLIER, settings(save_map=folder / "room.map"), out=folder / "run")
    return run, saved_map.save(settings(save_map=folder / "room.map"), folder / "run")


def test_a_later_flight_localises_in_the_map_and_extends_it(saved, tmp_path):
    (earlier, path), both = saved, settings(load_map=saved[1], save_map=tmp_path / "more.map")
    known = [(FIRST_SAVED_DRONE + flight.drone, flight) for flight in EARLIER]
    later = Run([Flight(1, 160, first=100), Flight(4, 160, first=100)], both, out=tmp_path / "run", known=known)
    assert later.map_ids == [-earlier.map_ids[0]] * 2
    assert "Merged the map of uav1 into the loaded map." in later.events("merge")
    assert ate(*map(np.vstack, zip(earlier.final_positions(), later.final_positions(), strict=True))) < 0.02

    parts = saved_map.read(saved_map.save(both, tmp_path / "run")).parts("graph", 1)
    assert list(parts) == [FIRST_SAVED_DRONE + flight for flight in (1, 2, 3, 4)]
    np.testing.assert_array_equal(
        parts[FIRST_SAVED_DRONE + 4].arrays["T_map_imu"], later.heard[4][TRAJECTORIES][-1].T_map_imu
    )
    assert len(saved_map.read(path).members) == 2


def test_a_flight_elsewhere_says_so(saved):
    run = Run([Flight(1, 20)], settings(load_map=saved[1]))
    assert run.map_ids[0] > 0
    assert any("No place of the loaded map" in text for text in run.events("map"))


def test_an_interrupted_save_leaves_the_earlier_map(saved, tmp_path, monkeypatch):
    path = tmp_path / "room.map"
    path.write_bytes(before := saved[1].read_bytes())

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        saved_map.save(settings(load_map=path, save_map=path), saved[1].parent / "run")
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_another_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="not a d2swarm map"):
        saved_map.check(settings(save_map=tmp_path / "notes"))
    with pytest.raises(InputError, match="not a folder"):
        saved_map.check(settings(save_map=tmp_path / "notes/room.map"))


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"version": 2}, "version 2"),
        ({"ids": None}, "'ids' is missing"),
        ({"ids": np.zeros(2)}, "'ids' holds float64"),
        ({"ids": np.array([{}, {}])}, "damaged"),
        ({"map_ids": np.ones(3, int)}, "'map_ids' has the shape"),
        ({"T_map_imu": np.full((2, 4, 4), np.nan)}, "'T_map_imu' holds a number that is not finite"),
        ({"T_map_imu": np.ones((2, 4, 4))}, "'T_map_imu' holds a matrix that is not a pose"),
        ({"format": 2}, "format 2"),
    ],
)
def test_a_bad_field_is_named(tmp_path, change, complaint):
    fields = {"version": 1, "ids": [1, 2], "map_ids": [7, 7], "T_map_imu": [np.eye(4)] * 2, "format": 1} | change
    with zipfile.ZipFile(tmp_path / "bad.map", "w") as archive:
        archive.writestr(
            "d2swarm-map.json", json.dumps({"format": fields.pop("format"), "parts": ["flight1/graph.npz"]})
        )
        np.savez(buffer := io.BytesIO(), **{name: value for name, value in fields.items() if value is not None})
        archive.writestr("flight1/graph.npz", buffer.getvalue())
    with pytest.raises(InputError, match=complaint):
        load(tmp_path / "bad.map")


def test_damage_anywhere_gives_a_clear_error_or_does_no_harm(saved, tmp_path):
    data, rng, refused = saved[1].read_bytes(), np.random.default_rng(0), 0
    for place in [*rng.integers(len(data), size=40), *range(0, 120, 3), *range(len(data) - 220, len(data))]:
        (tmp_path / "bad.map").write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        try:
            assert saved_map.read(tmp_path / "bad.map").members == saved_map.read(saved[1]).members
        except InputError:
            refused += 1
    assert refused > 40

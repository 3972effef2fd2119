"""Place recognition on real keyframes: loop edges, the extractors side by side, and a large database.

Models for the learned extractors are looked for in ~/.cache/d2swarm/models, as <name>.onnx (see `d2swarm model`).
"""

import dataclasses
import functools
import time

import numpy as np

from d2swarm_core import lie
from d2swarm_core.arrays import NS_PER_S, normalised
from d2swarm_core.messages.graph import LOOP_EDGES
from d2swarm_core.messages.odometry import KEYFRAMES, Keyframe
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.settings import Settings
from harness import CACHE, DATA, Figure, case, yardstick_ms

_FOLDER = DATA / "euroc_V1_01_keyframes"
_MODELS = CACHE.parent / "models"
_NEIGHBOUR_NS = 5 * NS_PER_S
_WRONG_M, _WRONG_DEGREES = 0.3, 5


@functools.cache
def _real_keyframes():
    """The rig, and each keyframe's images and true pose."""
    import cv2

    from d2swarm_io.calibration import load_rig
    from d2swarm_io.recordings.truth import read_poses

    stamps, poses = read_poses(_FOLDER / "groundtruth.tum")
    keyframes = []
    for file in sorted((_FOLDER / "mav0/cam0/data").iterdir()):
        images = tuple(cv2.imread(str(_FOLDER / f"mav0/cam{k}/data" / file.name), 0) for k in (0, 1))
        keyframes.append((Images(int(file.stem), images), poses[np.abs(stamps - int(file.stem)).argmin()]))
    return load_rig(_FOLDER), keyframes


def _keyframe(t_ns, T_odom_imu, session=1):
    none = np.zeros(0, np.int64)
    return Keyframe(t_ns, session, T_odom_imu, np.eye(6), none, np.zeros((0, 4, 4)), none, np.zeros((0, 3)))


def _errors(edges):
    """Rows of metres and degrees."""
    truth = {images.t_ns: T for images, T in _real_keyframes()[1]}
    misses = [lie.inverse(truth[edge.keyframe_a] @ edge.T_a_b) @ truth[edge.keyframe_b] for edge in edges]
    errors = np.array([(np.linalg.norm(T[:3, 3]), np.degrees(np.linalg.norm(lie.se3_log(T)[:3]))) for T in misses])
    return errors, (errors > (_WRONG_M, _WRONG_DEGREES)).any(axis=1)


@case
def real_loops():
    """The 100 real keyframes of V1_01, with true poses that drift by a simulated 2 cm and 0.3° a step as odometry."""
    from d2swarm_frontend.places.recogniser import PlaceRecogniser

    rig, keyframes = _real_keyframes()
    component, rng, T_odom_world, edges = PlaceRecogniser(1, rig, Settings()), np.random.default_rng(0), np.eye(4), []
    for images, T in keyframes:
        pivot = lie.pose(np.eye(3), T[:3, 3])
        drift = lie.pose(lie.yaw_rotation(rng.normal(0, np.radians(0.3))), rng.normal(0, 0.02 / np.sqrt(3), 3))
        T_odom_world = T_odom_world @ pivot @ drift @ lie.inverse(pivot)
        component.receive(KEYFRAME_IMAGES, images, images.t_ns)
        outputs = component.receive(KEYFRAMES, _keyframe(images.t_ns, T_odom_world @ T), images.t_ns)
        edges += [edge for topic, edge in outputs if topic is LOOP_EDGES]
    edges = [edge for edge in edges if edge.keyframe_b - edge.keyframe_a > _NEIGHBOUR_NS]
    errors, wrong = _errors(edges)
    return [
        Figure("keyframes with an edge to one over 5 s earlier", len(edges), at_least=30),
        Figure("edges off by over 0.3 m or 5°", 100 * wrong.mean(), "%", at_most=2),
        Figure("median error", np.median(errors[:, 0]), "m"),
        Figure("median error", np.median(errors[:, 1]), "°"),
    ]


@case
def extractors():
    """The 100 real keyframes of V1_01, each matched to earlier ones by looks and gravity alone."""
    xfeat = DATA / "models/xfeat_480x640.onnx"
    figures = _by_looks("rootsift+vlad", {}) + _by_looks("xfeat+vlad", {"points": "xfeat", "points_model": str(xfeat)})
    for setting, kind in (("points", "superpoint"), ("signature", "dinov2"), ("signature", "netvlad")):
        name, file = f"{kind}+vlad" if setting == "points" else f"rootsift+{kind}", _MODELS / f"{kind}.onnx"
        if file.exists():
            figures += _by_looks(name, {setting: kind, f"{setting}_model": str(file)})
        else:
            figures.append(Figure(f"{name} (no model file was at hand): right edges", None))
    return figures


def _by_looks(name, settings):
    from d2swarm_core.codec import encode
    from d2swarm_frontend.places import matching
    from d2swarm_frontend.places.alignments import Alignments
    from d2swarm_frontend.places.database import PlaceDatabase
    from d2swarm_frontend.places.describer import Describer
    from d2swarm_frontend.places.features import Features
    from d2swarm_frontend.places.results import loop_edge

    rig, keyframes = _real_keyframes()
    describer, database, edges = Describer(1, rig, Settings(places=settings).places), PlaceDatabase(), []
    describer.warm_up()
    matching.warm_up()
    before_ms, start_s = yardstick_ms(), time.process_time()
    for session, (images, T) in enumerate(keyframes):  # a session each, so that no pose predicts a match
        level = lie.pose(lie.level_rotation(T[2, :3]), np.zeros(3))
        place = describer.describe(_keyframe(images.t_ns, level, session), images, session)
        allowed = database.rows["keyframe"] < place.keyframe - _NEIGHBOUR_NS
        if candidates := database.candidates(place, allowed, Alignments(), 2):
            query, *earlier = (Features.of(one, describer.dimensions) for one in (place, *candidates))
            if isinstance(match := matching.best_match(earlier, query), matching.Match):
                edges.append(loop_edge(match))
        database.add(place)
    cpu_ms = 1e3 * (time.process_time() - start_s) / len(keyframes)
    _, wrong = _errors(edges)
    return [
        Figure(f"{name}: right edges", np.sum(~wrong)),
        Figure(f"{name}: wrong edges", np.sum(wrong)),
        Figure(f"{name}: CPU per keyframe", 2 * cpu_ms / (before_ms + yardstick_ms()), "yardsticks"),
        Figure(f"{name}: size of a keyframe", np.mean([len(encode(place)) for place in database.places]), "bytes"),
    ]


@case
def many_places():
    """Real keyframes of V1_01, searched for among copies with made-up signatures and poses, all of them kept."""
    few_s, many_s = _time_per_keyframe(1000), _time_per_keyframe(10_000)
    return [Figure("CPU per keyframe among 10,000 places over that among 1,000", many_s / few_s, at_most=3)]


def _time_per_keyframe(count):
    from d2swarm_frontend.places.describer import Describer
    from d2swarm_frontend.places.recogniser import PlaceRecogniser

    rig, keyframes = _real_keyframes()
    settings, rng = Settings(places={"max_kept": 2 * count}), np.random.default_rng(0)
    component = PlaceRecogniser(1, rig, settings)
    component.warm_up()
    place = Describer(1, rig, settings.places).describe(_keyframe(0, keyframes[0][1]), keyframes[0][0], 0)
    for k in range(count):
        T_odom_imu = lie.pose(place.T_odom_imu[:3, :3], rng.uniform(20, 200, 3))
        signature = rng.integers(0, 256, len(place.signature), np.uint8)
        component._own.add(dataclasses.replace(place, keyframe=k, T_odom_imu=T_odom_imu, signature=signature))
    start_s = time.process_time()
    for images, T in keyframes:
        component.receive(KEYFRAME_IMAGES, images, images.t_ns)
        component.receive(KEYFRAMES, _keyframe(images.t_ns, T), images.t_ns)
    return (time.process_time() - start_s) / len(keyframes)


@case
def circling_places():
    """A drone circles one room for 10,000 keyframes, never twice on one path. Features and drift are simulated."""
    from d2swarm_frontend.places.recogniser import PlaceRecogniser

    rig, rng, drift, marks = _real_keyframes()[0], np.random.default_rng(0), np.eye(4), {}
    component, scene = PlaceRecogniser(1, rig, Settings()), _Scene(rng)
    component.warm_up()
    component._describer.describe = scene.describe
    for k in range(1, 10_001):
        if k % 1000 == 1:
            scene.cpu_s, start_s = 0.0, time.process_time()
        t_s, t_ns = k / 5, k * NS_PER_S // 5
        radius, angle = 2 + 0.3 * np.sin(0.113 * t_s), 0.4 * t_s
        position = np.array([radius * np.cos(angle), radius * np.sin(angle), 0.3 * np.sin(0.171 * t_s)])
        scene.T_world_imu = lie.pose(lie.yaw_rotation(angle + 0.2 * np.sin(0.077 * t_s)), position)
        drift = drift @ lie.pose(lie.yaw_rotation(rng.normal(1e-4, 4e-4)), rng.normal(1e-4, 2e-3, 3))
        component.receive(KEYFRAME_IMAGES, Images(t_ns, (None, None)), t_ns)
        component.receive(KEYFRAMES, _keyframe(t_ns, drift @ scene.T_world_imu), t_ns)
        if k % 1000 == 0:  # the scene's steady work is the yardstick of that stretch
            marks[k] = len(component._own.places), (time.process_time() - start_s) / scene.cpu_s - 1
    places, cpu = np.divide(marks[10_000], marks[2000])
    return [
        Figure("stored places at the end", marks[10_000][0]),
        Figure("over those at 2,000 keyframes", places, at_most=1.2),
        Figure("CPU per keyframe for search and matching over that at 2,000", cpu, at_most=1.2),
    ]


class _Scene:
    """Features with made-up descriptors on a round wall, in place of the describer. The camera looks along x."""

    def __init__(self, rng):
        angles, self._rng = rng.uniform(0, 2 * np.pi, 3000), rng
        self._points = np.c_[6 * np.cos(angles), 6 * np.sin(angles), rng.uniform(-2, 2, len(angles))]
        self._descriptors = rng.normal(size=(len(angles), 128)).astype(np.float32)
        self.T_world_imu, self.cpu_s = np.eye(4), 0.0

    def describe(self, keyframe, images, order, motion):
        from d2swarm_core.messages.places import Place
        from d2swarm_frontend.places import features, signature

        start_s, rays = time.process_time(), lie.transform(lie.inverse(self.T_world_imu), self._points)
        seen = np.flatnonzero(np.abs(rays[:, 1]) < 0.8 * rays[:, 0])[:200]
        ranges, count = np.linalg.norm(rays[seen], axis=1), len(seen)
        bearings = normalised(rays[seen] / ranges[:, None] + self._rng.normal(0, 7e-4, (count, 3)))
        inverse_depths = 1 / ranges + self._rng.normal(0, 3e-3, count)
        packed = features.pack_descriptors(self._descriptors[seen])
        place = Place(
            *(1, 0, keyframe.session, keyframe.id, keyframe.id, order, "rootsift+vlad", keyframe.T_odom_imu),
            focus=rays[seen].mean(axis=0),
            range_m=float(np.median(ranges)),
            signature=signature.aggregate(features.unpack_descriptors(packed, 128)),
            T_imu_camera=np.eye(4)[None],
            pixel_rad=2e-3,
            cameras=np.zeros(count, np.uint8),
            descriptors=packed,
            **features.pack_geometry(bearings, np.zeros(count), inverse_depths, np.full(count, 3e-3)),
        )
        self.cpu_s += time.process_time() - start_s
        return place

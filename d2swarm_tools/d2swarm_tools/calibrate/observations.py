"""The pixels that a camera calibration is adjusted to. They are found without knowing where the cameras are."""

from dataclasses import replace
from itertools import takewhile

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.messages.sensors import IMAGES, IMU, Images, ImuSamples
from d2swarm_core.messages.tracks import TRACKS
from d2swarm_core.rig import Camera, Rig
from d2swarm_core.settings import Settings
from d2swarm_frontend.tracking.tracker import VisualFrontend
from d2swarm_io.recordings import Recording
from d2swarm_tools.calibrate.turning import Turns

PIXEL = np.dtype([("landmark", np.int64), ("frame", np.int64), ("camera", np.int64), ("pixel", float, 2)])

_SHORTEST_STEP_NS, _MOST_FRAMES = 140_000_000, 170
_ALIKE_RAD = np.radians(25)  # optical flow matches the images of two cameras that are turned less than this
_LEAST_FRAMES = 3  # that see a landmark


def observe(recording: Recording, rig: Rig, turns: Turns, settings: Settings) -> tuple[Array, Array]:
    """The stamps of some frames, and rows of PIXEL. A landmark's first row is from the camera that found it."""
    cameras = rig.cameras
    leaders = [next(k for k in range(n + 1) if _are_alike(cameras[k], each)) for n, each in enumerate(cameras)]
    trackers = {k: VisualFrontend(1, replace(rig, cameras=(cameras[k],)), settings) for k in set(leaders)}
    step_ns = max(_SHORTEST_STEP_NS, (turns.end_ns - turns.start_ns) // _MOST_FRAMES)
    offset_ns = round(rig.camera_time_offset_s * NS_PER_S)
    stamps_ns, rows = [-(2**62)], [np.empty(0, PIXEL)]
    for message in takewhile(lambda each: np.min(each.t_ns) <= turns.end_ns, recording.messages(turns.start_ns)):
        if isinstance(message, ImuSamples):
            for tracker in trackers.values():
                tracker.receive(IMU, message, 0)
        if not isinstance(message, Images):
            continue
        is_kept = (
            message.t_ns - stamps_ns[-1] >= step_ns
            and turns.imu.t_ns[0] < message.t_ns + offset_ns < turns.imu.t_ns[-1]
        )
        stamps_ns += [message.t_ns] * int(is_kept)
        for k, tracker in trackers.items():
            tracks = dict(tracker.receive(IMAGES, Images(message.t_ns, message.images[k : k + 1]), 0))[TRACKS]
            pixels, ids = cameras[k].lens.project(tracks.bearings), tracks.ids * len(cameras) + k
            for n, image in enumerate(message.images if is_kept and len(ids) else ()):
                if leaders[n] == k and image is not None and (source := message.images[k]) is not None:
                    seen = pixels if n == k else _matched(source, image, pixels, cameras[k], cameras[n])
                    rows.append(_rows(ids, len(stamps_ns) - 2, n, seen))
    return np.array(stamps_ns[1:], np.int64), _with_lasting_landmarks(np.concatenate(rows), leaders)


def _are_alike(first: Camera, second: Camera) -> bool:
    trace = np.sum(first.T_imu_camera[:3, :3] * second.T_imu_camera[:3, :3])
    return (first.width, first.height) == (second.width, second.height) and trace > 1 + 2 * np.cos(_ALIKE_RAD)


def _matched(source: Array, target: Array, pixels: Array, first: Camera, second: Camera) -> Array:
    """Where the other camera sees the pixels; NaN where flow there and back does not return to them."""
    R = second.T_imu_camera[:3, :3].T @ first.T_imu_camera[:3, :3]
    starts = np.nan_to_num(pixels).astype(np.float32)
    guesses = np.nan_to_num(second.lens.project(first.lens.unproject(pixels) @ R.T)).astype(np.float32)
    target = cv2.convertScaleAbs(target, alpha=source.mean() / max(target.mean(), 1.0))  # each has its own exposure
    options = {"winSize": (15, 15), "maxLevel": 4, "flags": cv2.OPTFLOW_USE_INITIAL_FLOW}
    ends, found, _ = cv2.calcOpticalFlowPyrLK(source, target, starts, guesses.copy(), **options)
    returns = cv2.calcOpticalFlowPyrLK(target, source, ends, ends + starts - guesses, **options)[0]
    is_inside = ((ends > 4) & (ends < (second.width - 5, second.height - 5))).all(axis=1)
    is_good = (found.ravel() == 1) & is_inside & (np.abs(returns - starts).max(axis=1) < 0.5)
    return np.where(is_good[:, None], ends, np.nan)


def _rows(ids: Array, frame: int, camera: int, pixels: Array) -> Array:
    rows = np.empty(len(ids), PIXEL)
    rows["landmark"], rows["frame"], rows["camera"], rows["pixel"] = ids, frame, camera, pixels
    return rows[np.isfinite(pixels).all(axis=1)]


def _with_lasting_landmarks(rows: Array, leaders: list[int]) -> Array:
    own = rows["landmark"][np.array(leaders)[rows["camera"]] == rows["camera"]]
    ids, counts = np.unique(own, return_counts=True)
    rows = rows[np.isin(rows["landmark"], ids[counts >= _LEAST_FRAMES])]
    rows["landmark"] = np.unique(rows["landmark"], return_inverse=True)[1]
    return rows[np.argsort(rows["landmark"], kind="stable")]

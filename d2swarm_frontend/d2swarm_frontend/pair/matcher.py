"""Sends a small view of each keyframe, and looks for this drone's tracks in the views that arrive."""

from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from d2swarm_core.arrays import NS_PER_S, Array
from d2swarm_core.component import Component
from d2swarm_core.compressed_images import decompress
from d2swarm_core.errors import InputError
from d2swarm_core.messages.baseline import PAIR_SIGHTINGS, PAIR_VIEWS, PairSightings, PairView, starts_period
from d2swarm_core.messages.sensors import KEYFRAME_IMAGES, Images
from d2swarm_core.messages.status import Level
from d2swarm_core.messages.tracks import TRACKS, Tracks
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_frontend.pair.views import Pinhole, PinholeView, find_bearings

_KEPT = 10
_MAX_APART_NS = NS_PER_S
_QUALITIES, _MAX_BYTES = (80, 65, 50, 30), 24_000  # the first quality that fits is sent
_SIDES_PX, _FOCALS_PX = (64, 1024), (10.0, 1e5)  # of a view that is accepted


class _OwnKeyframe(NamedTuple):
    t_ns: int
    view: PinholeView
    track_ids: Array
    bearings: Array


class PairMatcher(Component):
    publishes = (PAIR_VIEWS.outgoing, PAIR_SIGHTINGS)

    def __init__(self, drone_id: int, rig: Rig, settings: Settings) -> None:
        super().__init__(drone_id, rig, settings)
        self._pinhole = Pinhole(rig.cameras[0])
        self._images: deque[Images] = deque(maxlen=_KEPT)
        self._tracks: deque[Tracks] = deque(maxlen=_KEPT)
        self._keyframes: deque[_OwnKeyframe] = deque(maxlen=_KEPT)
        self._matched: deque[int] = deque(maxlen=64)  # the other drone's keyframes; each counts once
        self._keyframe_ns = 0
        self.subscribe(KEYFRAME_IMAGES, self._on_images)
        self.subscribe(TRACKS, self._on_tracks)
        self.subscribe(PAIR_VIEWS.incoming, self._on_view)

    def _on_images(self, images: Images) -> None:
        self._images.append(images)
        self._pair_up()

    def _on_tracks(self, tracks: Tracks) -> None:
        if tracks.is_keyframe and starts_period(tracks.t_ns, self._keyframe_ns):
            self._keyframe_ns = tracks.t_ns
            self._tracks.append(tracks)
            self._pair_up()

    def _pair_up(self) -> None:
        """Under ROS 2, a keyframe's images and tracks come in either order."""
        images = {each.t_ns: each.images[0] for each in self._images}
        for tracks in [each for each in self._tracks if each.t_ns in images]:
            self._tracks.remove(tracks)
            if (image := images[tracks.t_ns]) is not None:
                view, in_first = self._pinhole.view(image), tracks.cameras == 0
                self._keyframes.append(_OwnKeyframe(tracks.t_ns, view, tracks.ids[in_first], tracks.bearings[in_first]))
                message = PairView(self.drone_id, tracks.t_ns, tracks.t_ns, view.focal_px, _compressed(view.image))
                self.publish(PAIR_VIEWS.outgoing, message)

    def _on_view(self, message: PairView) -> None:
        own = min(self._keyframes, key=lambda keyframe: abs(keyframe.t_ns - message.t_ns), default=None)
        if own is None or abs(own.t_ns - message.t_ns) > _MAX_APART_NS or message.keyframe in self._matched:
            return
        try:
            theirs = _unpacked(message)
        except InputError as error:
            self.report("match", f"A view from uav{message.sender} is ignored: {error}.", Level.WARNING)
            return
        self._matched.append(message.keyframe)
        rows, bearings = find_bearings(own.view, own.bearings, theirs)
        found = PairSightings(message.sender, message.keyframe, theirs.focal_px, own.track_ids[rows], bearings)
        self.publish(PAIR_SIGHTINGS, found)

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).integers(0, 255, (40, 40), np.uint8)
        view = PinholeView(cv2.resize(noise, (200, 200)), 100.0)
        find_bearings(view, np.array([[0.0, 0.0, 1.0]]), view)


def _compressed(image: Array) -> bytes:
    for quality in _QUALITIES:
        data = cv2.imencode(".jpg", image, (cv2.IMWRITE_JPEG_QUALITY, quality))[1].tobytes()
        if len(data) <= _MAX_BYTES:
            break
    return data


def _unpacked(message: PairView) -> PinholeView:
    image = decompress(message.jpeg)
    if image.dtype != np.uint8:
        raise InputError("it is not an 8-bit image")
    if not _SIDES_PX[0] <= min(image.shape) <= max(image.shape) <= _SIDES_PX[1]:
        raise InputError(f"it has {image.shape[1]}x{image.shape[0]} pixels")
    if not _FOCALS_PX[0] <= message.focal_px <= _FOCALS_PX[1]:
        raise InputError(f"its focal length is {message.focal_px:g} pixels")
    return PinholeView(image, message.focal_px)

"""Places in a saved map. Each is stored as it crosses the radio."""

from dataclasses import replace

import numpy as np

from d2swarm_core.codec import DecodeError, decode, encode
from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import SavedMap, part_artifact
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.messages.places import Place

_PART, _VERSION = "places", 1


def to_artifact(places: list[Place]) -> Artifact:
    encoded = [encode(place) for place in places]
    sizes = np.array([len(one) for one in encoded], np.int64)
    return part_artifact(_PART, _VERSION, sizes=sizes, places=np.frombuffer(b"".join(encoded), np.uint8))


def from_map(saved: SavedMap, extractor: str) -> list[Place]:
    """Each has its saved flight as the sender."""
    places = []
    for drone, part in saved.parts(_PART, _VERSION).items():
        sizes, data = part.array("sizes", np.int64, None), part.array("places", np.uint8, None)
        if (sizes <= 0).any() or sizes.sum() != len(data):
            raise part.error("sizes", f"does not divide the {len(data)} bytes of 'places'")
        for end, size in zip(np.cumsum(sizes), sizes, strict=True):
            try:
                place = decode(data[end - size : end].tobytes(), Place)
            except DecodeError as error:
                raise part.error("places", f"holds a damaged keyframe ({error})") from None
            if place.extractor != extractor:
                raise InputError(
                    f"{part.where} was made with the extractor '{place.extractor}', and this drone has '{extractor}'. "
                    "Use the settings under `places` that the map was made with."
                )
            places.append(replace(place, sender=drone))
    return places

"""Places in a saved map. Each is stored as it crosses the radio."""

from dataclasses import replace

from d2swarm_core.errors import InputError
from d2swarm_core.map_parts import SavedMap, packed, part_artifact
from d2swarm_core.messages.artifacts import Artifact
from d2swarm_core.messages.places import Place

_PART, _VERSION = "places", 1


def to_artifact(places: list[Place]) -> Artifact:
    data, sizes = packed(places)
    return part_artifact(_PART, _VERSION, sizes=sizes, places=data)


def from_map(saved: SavedMap, extractor: str) -> list[Place]:
    """Each has its saved flight as the sender."""
    places = []
    for drone, part in saved.parts(_PART, _VERSION).items():
        for place in part.messages("places", "sizes", Place):
            if place.extractor != extractor:
                raise InputError(
                    f"{part.where} was made with the extractor '{place.extractor}', and this drone has '{extractor}'. "
                    "Use the settings under `places` that the map was made with."
                )
            places.append(replace(place, sender=drone))
    return places

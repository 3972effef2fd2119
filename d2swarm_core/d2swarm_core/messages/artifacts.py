"""What a component wants kept in the run folder. Components touch no file: the host's writer does."""

from dataclasses import dataclass

from d2swarm_core.topics import Topic


@dataclass(frozen=True, eq=False)
class Artifact:
    """A whole file, such as a map, usually published in `on_finish`. It replaces an earlier one of the same name."""

    name: str  # a plain file name; it is saved as uav<i>/<name>
    data: bytes


@dataclass(frozen=True)
class Metric:
    """One point of a curve in the report. Publish a few a second at most."""

    t_ns: int
    name: str  # the curve's title, with its unit, such as "Graph consensus error (m)"
    value: float


ARTIFACTS = Topic("artifacts", Artifact)
METRICS = Topic("metrics", Metric)

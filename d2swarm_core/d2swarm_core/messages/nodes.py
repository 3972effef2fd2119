"""What the nodes of one drone tell each other under ROS 2. Components see none of it."""

from dataclasses import dataclass
from typing import Annotated

from d2swarm_core.arrays import Array
from d2swarm_core.messages.fields import Shape
from d2swarm_core.topics import Topic


@dataclass(frozen=True)
class Setup:
    """What the sensor node has found out. The other nodes start anew when `life` or the clock offset changes."""

    life: int  # changes at a reset
    clock_offset_ns: int  # the sensors' clock minus the nodes'; 0 unless they are far apart
    imu_topic: str
    rig: bytes  # a zip file of the calibration


@dataclass(frozen=True)
class NodeStatus:
    node: str
    phase: str  # "starting", "running" or "stopped"
    waiting_for: str  # a sentence on each line
    finished: int  # the last FinishRequest that it has served
    frames: int
    dropped_frames: int
    cpu_s: float
    bytes_sent: int


@dataclass(frozen=True)
class FinishRequest:
    """Asks every component to publish what it holds back, because the run is being saved."""

    number: int


@dataclass(frozen=True)
class FrameDone:
    """The estimator has taken in this frame or scan."""

    t_ns: int


@dataclass(frozen=True, eq=False)
class ImuReadings:
    """`sensors.ImuSamples` between nodes."""

    t_ns: Annotated[Array, Shape("samples")]
    gyro: Annotated[Array, Shape("samples", 3)]
    accel: Annotated[Array, Shape("samples", 3)]
    clipped: Annotated[Array, Shape("flags")]  # empty when none is


@dataclass(frozen=True, eq=False)
class ImuBatch:
    """The same without `clipped`, for the programs that read `checked/imu`."""

    t_ns: Annotated[Array, Shape("samples")]
    gyro: Annotated[Array, Shape("samples", 3)]
    accel: Annotated[Array, Shape("samples", 3)]


@dataclass(frozen=True, eq=False)
class ImageSet:
    """`sensors.Images` between nodes."""

    t_ns: int
    shapes: Annotated[Array, Shape("cameras", 2)]  # height and width; 0 for a missing image
    pixels: Annotated[Array, Shape("pixels")]


@dataclass(frozen=True, eq=False)
class ScanPoints:
    """`sensors.Scan` between nodes."""

    t_ns: int
    points: Annotated[Array, Shape("points", 3)]
    offsets_s: Annotated[Array, Shape("points")]
    reflectivity: Annotated[Array, Shape("points")]


@dataclass(frozen=True)
class PackedRig:
    """A `Rig` between nodes."""

    rig: bytes


SETUP = Topic("setup", Setup)
NODE_STATUS = Topic("node_status", NodeStatus)
FINISH_REQUESTS = Topic("finish_requests", FinishRequest)
FRAMES_DONE = Topic("frames_done", FrameDone)

"""ROS 1 and ROS 2 bags as one sequence of records, be they split, compressed or cut off."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.rosbag1 import reader as ros1_storage
from rosbags.rosbag2 import storage_mcap
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from d2swarm_core.errors import InputError
from d2swarm_io.recordings.salvage import Record, has_write_ahead_log, salvage_mcap, salvage_ros1, salvage_sqlite
from d2swarm_io.recordings.unpacking import ZSTD_MAGIC, decompress, unpacked_zstd
from d2swarm_io.streams.faults import Faults
from d2swarm_io.streams.imu_messages import PX4_TYPE, read_px4
from d2swarm_io.streams.livox import read_livox

BAG_NAME = re.compile(r"(?!\.)(.*?)(?:_(\d+))?\.(?:bag(?:\.active)?|(?:mcap|db3)(?:\.zstd)?)", re.IGNORECASE)
_SALVAGERS = {b"#ROSBAG": salvage_ros1, b"\x89MCAP0\r": salvage_mcap, b"SQLite ": salvage_sqlite}
# We read known types with known definitions. Those in a bag would be turned into code, and older bags have none.
_DEFINITIONS = {
    "tf/msg/tfMessage": "geometry_msgs/TransformStamped[] transforms",
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
}

# rosbags would unpack a chunk of any size.
ros1_storage.decompressors.update({method: partial(decompress, method=method) for method in ("bz2", "lz4")})
storage_mcap.DECOMPRESSORS.update(
    lz4=lambda data, _: decompress(data, "lz4"), zstd=lambda data, _: decompress(data, "zstd")
)


def bag_files(folder: Path) -> list[Path]:
    """The parts of the bag in a folder, in order; none if there is no bag."""
    names = [found for path in sorted(folder.iterdir()) if path.is_file() and (found := BAG_NAME.fullmatch(path.name))]
    names = [name for name in names if not (name[0].endswith(".zstd") and (folder / name[0][:-5]).exists())]
    # rosbag record --split puts the time of day into the name of each part.
    series = {re.sub(r"\d{4}(-\d\d){5}", "", name[1]) for name in names}
    numbers = [int(name[2] or -1) for name in names]
    if len(names) > 1 and (len(series) > 1 or -1 in numbers or len(set(numbers)) < len(names)):
        raise InputError(f"{folder} holds several bags: {', '.join(name[0] for name in names)}. Give each by itself.")
    return [folder / name[0] for name in sorted(names, key=lambda name: int(name[2] or 0))]


class _BagFile:
    def __init__(self, path: Path) -> None:
        self.path = unpacked_zstd(path) if _magic(path).startswith(ZSTD_MAGIC) else path
        self.magic = _magic(self.path)
        if self.magic not in _SALVAGERS:
            raise InputError(
                f"{path} is not a bag: it starts with {self.magic!r}, unlike ROS 1, MCAP and sqlite3 files."
            )
        self.types: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.start_ns, self.end_ns = 2**63, 0
        self.is_indexed = not has_write_ahead_log(self.path) and self._survey_index()
        if not self.is_indexed:
            for record in _SALVAGERS[self.magic](self.path):
                self.types[record.topic] = record.type_name
                self.counts[record.topic] += 1
                self.start_ns, self.end_ns = min(self.start_ns, record.log_ns), max(self.end_ns, record.log_ns)

    def records(self, topics: Collection[str], start_ns: int, end_ns: int, faults: Faults) -> Iterator[Record]:
        if self.is_indexed:
            try:
                with self._reader() as reader:
                    wanted = [each for each in reader.connections if each.topic in topics]
                    for connection, log_ns, data in reader.messages(wanted, start_ns, end_ns) if wanted else ():
                        start_ns = log_ns + 1
                        yield Record(connection.topic, connection.msgtype, log_ns, data)
                return
            except InputError:
                raise
            except Exception as error:  # damage surfaces in rosbags as errors of any kind
                faults.note("bag: damaged", f"{self.path} is damaged ({error!r}); what can be read of it is used.")
        for record in _SALVAGERS[self.magic](self.path):
            if record.topic in topics and start_ns <= record.log_ns < end_ns:
                yield record

    def _reader(self) -> Any:
        return rosbag1.Reader(self.path) if self.magic == b"#ROSBAG" else rosbag2.Reader(self.path)

    def _survey_index(self) -> bool:
        try:
            with self._reader() as reader:
                self.start_ns, self.end_ns = int(reader.start_time), int(reader.end_time)
                connections = [each for each in reader.connections if each.msgcount]
        except InputError:
            raise
        except Exception:  # as above
            return False
        for connection in connections:
            self.types[str(connection.topic)] = str(connection.msgtype)
            self.counts[connection.topic] += connection.msgcount
        return True


class Bag:
    """`types` and `counts` are by topic. `start_ns` and `end_ns` are on the recorder's clock, which stamps are not."""

    def __init__(self, paths: list[Path]) -> None:
        is_empty = [len(paths) > 1 and path.stat().st_size == 0 for path in paths]  # a part that had just been begun
        self._files = [_BagFile(path) for path, skip in zip(paths, is_empty, strict=True) if not skip]
        self.types = {topic: name for file in self._files for topic, name in file.types.items()}
        if not self.types:
            raise InputError(f"{paths[0]} holds no readable message.")
        self.counts = sum((file.counts for file in self._files), Counter())
        self.start_ns, self.end_ns = min(f.start_ns for f in self._files), max(f.end_ns for f in self._files)
        self.warnings = [
            f"{file.path} was not closed properly or is cut off; {file.counts.total()} messages were recovered."
            for file in self._files
            if not file.is_indexed
        ]
        self._is_ros1 = self._files[0].magic == b"#ROSBAG"

    def records(
        self, topics: Collection[str], faults: Faults, start_ns: int = 0, end_ns: int = 2**63 - 1
    ) -> Iterator[Record]:
        for file in self._files:
            if file.start_ns < end_ns and start_ns <= file.end_ns and any(topic in file.types for topic in topics):
                yield from file.records(topics, start_ns, end_ns, faults)

    def message(self, record: Record, faults: Faults) -> Any:
        """The deserialised message, or None if it is damaged."""
        store = _typestore(self._is_ros1)
        name = record.type_name
        try:
            if self._is_ros1:
                is_livox = name.startswith("livox")
                return read_livox(record.data, True) if is_livox else store.deserialize_ros1(record.data, name)
            data = decompress(record.data, "zstd") if record.data.startswith(ZSTD_MAGIC) else record.data
            if name.startswith("livox"):
                return read_livox(data)
            if name == PX4_TYPE:
                return read_px4(data)
            if name == "sensor_msgs/msg/Range":  # Humble's lacks the last field
                with suppress(SerdeError):
                    return store.deserialize_cdr(bytes(data) + bytes(4), name)
            return store.deserialize_cdr(data, name)
        except InputError:
            raise
        except Exception:  # as above
            faults.note(f"{record.topic}: damaged message", f"{record.topic}: a message is damaged; skipped.")
            return None


@cache
def _typestore(is_ros1: bool) -> Typestore:
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_JAZZY)
    for name, definition in _DEFINITIONS.items():
        if name not in store.types:
            store.register(get_types_from_msg(definition, name))
    return store


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(7)

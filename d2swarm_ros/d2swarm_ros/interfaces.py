"""Makes ROS 2 and our messages importable. Where colcon has not built the messages, they are built here, once."""

import ctypes
import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.machinery import PathFinder
from pathlib import Path

from d2swarm_core.codec.layout import DEFINITIONS
from d2swarm_core.errors import InputError

_TF_MESSAGE = "geometry_msgs/TransformStamped[] transforms\n"  # ROS 2 from PyPI lacks tf2_msgs
# PX4's message has had these fields from 1.14 on. DDS matches it by its name, and reads the fields by their order.
_VEHICLE_ODOMETRY = """uint8 POSE_FRAME_FRD = 2
uint8 VELOCITY_FRAME_BODY_FRD = 3
uint64 timestamp
uint64 timestamp_sample
uint8 pose_frame
float32[3] position
float32[4] q
uint8 velocity_frame
float32[3] velocity
float32[3] angular_velocity
float32[3] position_variance
float32[3] orientation_variance
float32[3] velocity_variance
uint8 reset_counter
int8 quality
"""
_CMAKE_LISTS = """cmake_minimum_required(VERSION 3.20)
project({name})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
foreach(dependency {dependencies})
  find_package(${{dependency}} REQUIRED)
endforeach()
# Only Python uses this build, and the four generators for C++ would double its time.
list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "_cpp:")
rosidl_generate_interfaces({name} {files} DEPENDENCIES {dependencies})
ament_package()
"""
_PACKAGE_XML = """<package format="3"><name>{name}</name><version>0.0.0</version><description>Messages</description>
<maintainer email="d2swarm@example.org">d2swarm</maintainer><license>Apache-2.0</license>
<member_of_group>rosidl_interface_packages</member_of_group></package>
"""


def require_ros() -> None:
    """Call before anything imports rclpy or our messages. A package that is installed is never shadowed."""
    if not _is_installed("rclpy"):
        raise InputError(
            "This needs ROS 2, and rclpy cannot be imported. Source your ROS 2 installation, "
            "or on Linux x86_64 get ROS 2 from PyPI: pip install 'd2swarm[ros]'."
        )
    ours = {path.name: path.read_text("utf-8") for path in sorted(DEFINITIONS.glob("*.msg"))}
    for name, files, dependencies in (
        ("d2swarm_msgs", ours, ""),
        ("tf2_msgs", {"TFMessage.msg": _TF_MESSAGE}, "geometry_msgs"),
    ):
        if not _is_installed(name):
            _activate(_built(name, files, dependencies))


def require_px4_msgs() -> None:
    if not _is_installed("px4_msgs"):
        _activate(_built("px4_msgs", {"VehicleOdometry.msg": _VEHICLE_ODOMETRY}, ""))


def _is_installed(name: str) -> bool:
    spec = PathFinder.find_spec(name)
    return spec is not None and spec.origin is not None  # a bare folder of that name is no package


def _built(name: str, files: dict[str, str], dependencies: str) -> Path:
    """The install folder. Its name holds a hash of all that the build depends on."""
    ros = _ros_prefix()
    versions = [
        (ros / "share" / package / "package.xml").read_text("utf-8") for package in ("rclpy", "rosidl_generator_py")
    ]
    fields = [[line.partition("#")[0].split() for line in text.splitlines()] for text in files.values()]
    recipe = repr((list(files), fields, versions, sys.implementation.cache_tag))
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "d2swarm" / "ros"
    prefix = cache / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if not prefix.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / f"{name}.lock").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not prefix.is_dir():
                _build(name, files, dependencies, prefix)
    return prefix


def _ros_prefix() -> Path:
    for folder in (*os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep), sys.prefix):
        if folder and (Path(folder) / "share/rosidl_generator_py/package.xml").is_file():
            return Path(folder)
    raise InputError(
        "A package of messages is not built, and ROS 2's message generators are absent. "
        "Build this repository with colcon and source its install/setup.bash, or pip install 'd2swarm[ros]'."
    )


def _build(name: str, files: dict[str, str], dependencies: str, prefix: Path) -> None:
    if not all(map(shutil.which, ("cmake", "make", "c++"))):
        raise InputError(f"Building {name} needs cmake, make and a C++ compiler: apt install cmake make g++.")
    print(f"Building the ROS 2 messages of {name}. This is done once, and may take a minute.", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=prefix.parent) as folder:
        source = Path(folder)
        (source / "msg").mkdir()
        for file, text in files.items():
            (source / "msg" / file).write_text(text, "utf-8")
        listed = " ".join(f"msg/{file}" for file in files)
        (source / "CMakeLists.txt").write_text(
            _CMAKE_LISTS.format(name=name, files=listed, dependencies=dependencies), "utf-8"
        )
        (source / "package.xml").write_text(_PACKAGE_XML.format(name=name), "utf-8")
        _cmake(
            ["-S", ".", "-B", "build", f"-DCMAKE_INSTALL_PREFIX={source / 'install'}", *cmake_arguments()],
            ["--build", "build", "--parallel", str(os.cpu_count() or 1)],
            ["--install", "build"],
            folder=source,
            log=prefix.with_suffix(".log"),
        )
        (source / "install").rename(prefix)


def cmake_arguments() -> list[str]:
    fix = Path(__file__).with_name("wheels.cmake")
    return ["-DBUILD_TESTING=OFF", f"-DPython3_EXECUTABLE={sys.executable}", f"-DCMAKE_PROJECT_INCLUDE={fix}"]


def _cmake(*commands: list[str], folder: Path, log: Path) -> None:
    environment = os.environ | dict.fromkeys(("AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH"), str(_ros_prefix()))
    with log.open("wb") as output:
        for command in commands:
            if subprocess.run(
                ["cmake", *command], cwd=folder, env=environment, stdout=output, stderr=output
            ).returncode:
                raise InputError(
                    f"Building the ROS 2 messages failed: {first_error(log.read_text('utf-8', 'replace'))} See {log}."
                )
    log.unlink()


def first_error(log: str) -> str:
    """Of a CMake build. Later errors follow from the first."""
    if "Python.h" in log or "Could NOT find Python" in log:
        return "Python's headers are missing (apt install python3-dev)."
    found = re.search(r"^.*(\wError: |error: |CMake Error).*", log, re.MULTILINE)
    return f"{found[0].strip().rstrip('.:')}." if found else "CMake names no cause."


def _activate(prefix: Path) -> None:
    """The loader's search path is fixed when a process starts, so the libraries are loaded by their full names."""
    sys.path.append(str(next(prefix.glob("**/*-packages"))))
    waiting = sorted((prefix / "lib").glob("*.so"))
    for _ in range(len(waiting)):  # each round loads those whose dependencies are there
        waiting = [library for library in waiting if not _loads(library)]
    if waiting:
        raise InputError(f"{waiting[0]} cannot be loaded. Delete {prefix}, and it will be built again.")


def _loads(library: Path) -> bool:
    try:
        ctypes.CDLL(str(library))
    except OSError:
        return False
    return True

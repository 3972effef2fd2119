"""How DDS finds others. ROS 2 reads that from the environment, and its versions read different variables."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from d2swarm_core.errors import InputError

PROFILES = Path(__file__).parent / "config/dds"
_FAST_DDS_2, _FAST_DDS_3 = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
_RANGE, _HUMBLE_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"


def profile_variables(name: str) -> dict[str, str]:
    """The variable that the installed Fast DDS reads, naming one of our profiles or the user's own.

    Up to 2.14 it knows only the older variable. Later, ROS 2 reads both, and fails to load one file twice.
    """
    variable = _FAST_DDS_2 if _has_fast_dds_2() else _FAST_DDS_3
    if os.environ.get(variable) or os.environ.get(_FAST_DDS_2):
        return {}
    return {variable: os.environ.get(_FAST_DDS_3) or str(PROFILES / f"{name}.xml")}


def local_variables() -> dict[str, str]:
    """They keep DDS on this computer, unless the user has said how far it reaches."""
    if _is_humble():
        return {_HUMBLE_RANGE: os.environ.get(_HUMBLE_RANGE, "1")}
    return {_RANGE: os.environ.get(_RANGE, "LOCALHOST")}


def radio_variables(peers: Sequence[str]) -> dict[str, str]:
    """They let a context find the peers, or without any, everybody on the network."""
    if not _is_humble():
        return {_RANGE: "LOCALHOST" if peers else "SUBNET", "ROS_STATIC_PEERS": ";".join(peers), _HUMBLE_RANGE: "0"}
    if peers:
        raise InputError(
            f"ROS 2 Humble has no static peers, which ros.swarm_peers needs. List them in a copy of "
            f"{PROFILES / 'unicast.xml'}, and name it in {_FAST_DDS_2}."
        )
    return {_HUMBLE_RANGE: "0"}


def hiding_variable() -> str:
    """The assignment that keeps DDS on this computer, if there is one."""
    hiding = {_HUMBLE_RANGE: "1"} | ({} if _is_humble() else {_RANGE: "LOCALHOST"})
    return next((f"{name}={value}" for name, value in hiding.items() if os.environ.get(name) == value), "")


@contextlib.contextmanager
def environment(**variables: str) -> Iterator[None]:
    """For the start of one context."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def _has_fast_dds_2() -> bool:
    """Its package was named fastrtps."""
    prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
    is_installed = any((Path(prefix) / "share/fastrtps").is_dir() for prefix in prefixes)
    return is_installed or os.environ.get("ROS_DISTRO") in ("humble", "iron", "jazzy")


def _is_humble() -> bool:
    return os.environ.get("ROS_DISTRO") == "humble"

"""How DDS finds others. ROS 2 reads that from the environment, and its versions read different variables."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from d2swarm_core.errors import InputError

PROFILES = Path(__file__).parent / "config/dds"
# Fast DDS up to 2.14, which is in Humble and Jazzy, reads only the first. Fast DDS 3 reads the second.
_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_RANGE, _HUMBLE_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"


def profile_variables(name: str) -> dict[str, str]:
    """They name one of our profiles, or the user's own if either of them does."""
    own = [os.environ[variable] for variable in _PROFILE_VARIABLES if os.environ.get(variable)]
    path = own[0] if own else str(PROFILES / f"{name}.xml")
    return {variable: path for variable in _PROFILE_VARIABLES if not os.environ.get(variable)}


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
            f"{PROFILES / 'unicast.xml'}, and name it in {_PROFILE_VARIABLES[0]}."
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


def _is_humble() -> bool:
    return os.environ.get("ROS_DISTRO") == "humble"

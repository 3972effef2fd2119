"""The program of every node. A package's node hands its part to `run_node`; `d2swarm_tools node` hosts any."""

import os
import sys


def run_node(part: str | None, **defaults: object) -> None:
    """Host a part of a drone, as the ROS arguments say. `defaults` are those of its parameters."""
    # The matrices and images are too small to gain from threads. Libraries read these when they are first imported.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1"))
    from d2swarm_core.errors import InputError
    from d2swarm_ros.interfaces import require_ros

    try:
        require_ros()
        from d2swarm_ros.wiring import run_from_arguments

        run_from_arguments(sys.argv, part, defaults)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")


def outputs() -> None:
    run_node("outputs")


def drone() -> None:
    """All nodes of a drone in one process."""
    run_node("drone")


def main() -> None:
    """The part is the parameter `part`, or else the node's name."""
    run_node(None)


if __name__ == "__main__":
    main()

"""The program of every node: `ros2 run d2swarm_tools node --ros-args -p part:=vins ...`."""

import os
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    # The matrices and images are too small to gain from threads. Libraries read these when they are first imported.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"), "1"))
    from d2swarm_core.errors import InputError
    from d2swarm_ros.interfaces import require_ros

    try:
        require_ros()
        from d2swarm_ros.wiring import run_from_arguments

        run_from_arguments(sys.argv if arguments is None else arguments)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()

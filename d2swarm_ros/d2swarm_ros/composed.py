"""The nodes of a composed drone. Each has a thread, so that a long solve of the map holds up no odometry."""

import os
import sys
import threading
from collections.abc import Callable

from d2swarm_ros.drone_node import DroneNode
from d2swarm_ros.part_node import STARTING

_GRACE_S = 2.0


class NodeThreads:
    def __init__(self) -> None:
        self.error: Exception | None = None  # the first one that has ended a node
        self._threads: list[threading.Thread] = []

    def start(self, build: Callable[[], DroneNode], is_stopping: Callable[[], bool]) -> None:
        sys.setswitchinterval(0.001)  # how long odometry waits for another thread's Python. Kernels run side by side
        self._threads.append(threading.Thread(target=self._run, args=(build, is_stopping), daemon=True))
        self._threads[-1].start()

    def finish(self) -> None:
        """Call when the results are saved."""
        for thread in self._threads:
            thread.join(_GRACE_S)
            if thread.is_alive():  # it is compiling, perhaps for minutes, and its ROS node cannot be taken from it
                if self.error:
                    print(f"Error: {self.error}", file=sys.stderr, flush=True)
                os._exit(2 if self.error else 0)
        if self.error:
            raise self.error

    def _run(self, build: Callable[[], DroneNode], is_stopping: Callable[[], bool]) -> None:
        try:
            with STARTING:
                node = build()
            node.run(is_stopping)
            node.host.close()
        except Exception as error:
            self.error = self.error or error

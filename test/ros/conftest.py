"""Real ROS 2, in processes of its own. DDS stays on this computer, in a domain for each test."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time

import pytest

from d2swarm_core.errors import InputError
from d2swarm_ros.interfaces import require_ros
from support import unavailable

_DOMAINS = itertools.count(os.getpid() * 7)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:  # side by side, they would only slow each other
        if "ros" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("ros"))


class Process:
    """A command in a process group of its own, as in a terminal."""

    def __init__(self, command, log, environment):
        self._log = log
        with log.open("w") as file:
            options = {"stdout": file, "stderr": file, "stdin": subprocess.DEVNULL, "start_new_session": True}
            self.popen = subprocess.Popen(list(map(str, command)), env=environment, cwd=log.parent, **options)

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, text, timeout_s=400):
        deadline_s = time.monotonic() + timeout_s
        while text not in self.output:
            assert self.popen.poll() is None and time.monotonic() < deadline_s, f"No '{text}' in:\n{self.output}"
            time.sleep(0.1)

    def press_ctrl_c(self):
        os.killpg(self.popen.pid, signal.SIGINT)

    def end(self, status=0, timeout_s=600):
        """It ends with this status, leaves no process behind, and shows no bug."""
        assert self.popen.wait(timeout_s) == status, self.output
        assert not self.kill(), "it left a process behind"
        assert "Traceback" not in self.output and "a bug of its own" not in self.output, self.output
        assert "XMLPARSER" not in self.output, self.output
        return self.output

    def kill(self):
        try:
            os.killpg(self.popen.pid, signal.SIGKILL)
        except ProcessLookupError:
            return False
        self.popen.wait()
        return True


class Ros:
    def __init__(self, folder):
        self._folder, self.processes = folder, []

    def start(self, *command):
        self.processes.append(Process(command, self._folder / f"process{len(self.processes)}.log", os.environ))
        return self.processes[-1]

    def d2swarm(self, *arguments):
        return self.start(sys.executable, "-m", "d2swarm_tools", *arguments)


@pytest.fixture
def ros(tmp_path, monkeypatch):
    try:
        require_ros()
    except InputError as error:
        unavailable(str(error))
    for name in (
        "ROS_STATIC_PEERS",
        "ROS_DISCOVERY_SERVER",
        "FASTDDS_DEFAULT_PROFILES_FILE",
        "FASTRTPS_DEFAULT_PROFILES_FILE",
    ):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    monkeypatch.setenv("ROS_DOMAIN_ID", str(20 + next(_DOMAINS) % 50))
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_logs"))
    started = Ros(tmp_path)
    yield started
    for process in started.processes:
        if process.popen.poll() is None:
            process.press_ctrl_c()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.popen.wait(20)
            process.kill()


@pytest.fixture(scope="session")
def clip(shared):
    return shared / "data/euroc_MH_01_30s"

"""Runs one node of a drone, or all of them in one process, from its plan to Ctrl-C."""

import dataclasses
import functools
import os
import signal
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rclpy.node import Node

from d2swarm_core.arrays import Array
from d2swarm_core.component import Component
from d2swarm_core.drone import COMM, choose_estimator, parts
from d2swarm_core.errors import InputError
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.settings.autopilot import AutopilotSettings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.settings.ros import RosSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.recordings import open_recording
from d2swarm_io.saved_map import hand_over
from d2swarm_ros import body, discovery, player
from d2swarm_ros.allocator import keep_freed_memory
from d2swarm_ros.autopilot.replayed import recorded_mounting
from d2swarm_ros.composed import NodeThreads
from d2swarm_ros.drone_node import DroneNode
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.listener import Bus
from d2swarm_ros.output_node import OutputNode
from d2swarm_ros.parameters import declare_parameters, read_parameters
from d2swarm_ros.part_node import PartNode, RadioNode
from d2swarm_ros.plan import COMPOSED, OUTPUTS, NodePlan, choose_dds_profile, node_names, read_calibration
from d2swarm_ros.priority import give_way
from d2swarm_ros.run_sink import RunFolderSink
from d2swarm_ros.sensor_node import SensorNode


def run_from_arguments(arguments: Sequence[str], part: str | None, defaults: Mapping[str, Any]) -> None:
    """Without a part, the parameters name it, and the node stays in the namespace that it is given."""
    # DDS reads its profile before there are parameters to say whether the radio has a domain of its own.
    os.environ.update(discovery.profile_variables("wifi" if part == COMM.name else "on_board"))
    node = start_node(part or OUTPUTS, arguments=arguments, automatically_declare_parameters_from_overrides=True)
    plan, settings = read_parameters(node, {"part": part, **defaults} if part else {"estimator": "admm"})
    if part and node.get_namespace() == "/":
        Host(node).close()
        node = start_node(part, plan.namespace, arguments)
    _run(node, plan, settings)


def run_planned(plan: NodePlan, settings: Settings, use_sim_time: bool, is_orphan: Callable[[], bool]) -> None:
    os.environ.update(choose_dds_profile(plan.part, settings))
    node = start_node(plan.part, plan.namespace, ["--ros-args", "-p", f"use_sim_time:={use_sim_time}"])
    _run(node, plan, settings, is_orphan)


def _run(ros_node: Node, plan: NodePlan, settings: Settings, is_orphan: Callable[[], bool] = lambda: False) -> None:
    keep_freed_memory()
    bus = Bus() if plan.part == COMPOSED else None
    own = dataclasses.replace(plan, part=OUTPUTS) if bus else plan
    host = Host(ros_node, own.part, bus)
    node: DroneNode | None = None
    threads, stopping = NodeThreads(), threading.Event()

    def on_signal(*_: object) -> None:
        if own.part != OUTPUTS and (node is None or node.phase == "starting"):
            os._exit(0)  # it has nothing to save, and may be minutes from the end of compiling
        stopping.set()

    def is_stopping() -> bool:
        return stopping.is_set() or threads.error is not None or is_orphan()

    def build_beside(part: str) -> DroneNode:
        return _build(Host(ros_node, part, bus), dataclasses.replace(plan, part=part), settings)

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, on_signal)
    try:
        declare_parameters(ros_node, plan, settings)
        node = _build(host, own, settings)
        if bus:
            for part in node_names(plan.estimator, plan.solo, settings)[:-1]:
                threads.start(functools.partial(build_beside, part), is_stopping)
        elif not ros_node.get_parameter("use_sim_time").value:  # a player waits for odometry, not for starved maps
            give_way(plan.part)
        node.run(is_stopping)
        threads.finish()
    except Exception as error:
        if isinstance(error, InputError | OSError) or (node and node.phase != "starting" and not threads.error):
            raise
        traceback.print_exc()
        raise InputError(
            "It cannot start, because of a bug in d2swarm. Please report it, with the lines above."
        ) from error
    finally:
        host.close()


def _build(host: Host, plan: NodePlan, settings: Settings) -> DroneNode:
    names = node_names(plan.estimator, plan.solo, settings)
    if plan.part not in names:
        raise InputError(
            f"A drone with '{plan.estimator}' has no node '{plan.part}'. Its nodes are: {', '.join(names)}."
        )
    calib = Path(plan.calib) if plan.calib else None
    reads_recording = plan.recording and plan.part in (names[0], OUTPUTS)
    recording = open_recording(plan.recording, calib, settings, plan.estimator) if reads_recording else None
    inputs: InputSettings = settings.inputs
    if recording:  # the player has applied the other input settings already
        inputs = player.inputs(plan.namespace, recording.rig).model_copy(update={"checks": inputs.checks})
    if plan.part == OUTPUTS:
        changes: dict[str, Any] = {"inputs": inputs}
        if recording:
            T_imu_body: Array | None = recorded_mounting(settings.body, recording)
            changes |= {"autopilot": AutopilotSettings()} if plan.id > 1 else {}  # an autopilot flies one drone
        else:
            T_imu_body = None if settings.body.frame else body.mounting(settings.body)
        sink = RunFolderSink(plan, settings, recording)
        return OutputNode(host, plan, settings.model_copy(update=changes), T_imu_body, sink)
    part = parts(plan.estimator, plan.solo, settings)[names.index(plan.part)]

    def build(rig: Rig) -> Component:
        if part is not COMM:
            choose_estimator(rig, plan.estimator)
        return hand_over(part.build(plan.id, rig, settings))

    if part is COMM:
        return RadioNode(host, build, RosSettings() if plan.recording else settings.ros)
    if plan.part != names[0]:
        return PartNode(host, build)
    calibration: Calibration | None = None
    if recording:  # the player's samples are corrected already
        calibration = dataclasses.replace(recording.calibration, imu_correction=None, warnings=())
    elif calib:
        calibration = read_calibration(calib)
    return SensorNode(host, build, inputs, calibration, estimator=plan.estimator)

"""Runs one node of a drone, from its plan to Ctrl-C."""

import dataclasses
import functools
import gc
import os
import signal
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from d2swarm_core.component import Component
from d2swarm_core.drone import COMM, choose_estimator, estimator_name, parts
from d2swarm_core.errors import InputError
from d2swarm_core.rig import Rig
from d2swarm_core.settings import Settings
from d2swarm_core.settings.inputs import InputSettings
from d2swarm_core.settings.ros import RosSettings
from d2swarm_io.calibration import Calibration
from d2swarm_io.recordings import open_recording
from d2swarm_io.recordings.bag_source import decode_cloud
from d2swarm_io.saved_map import hand_over
from d2swarm_io.streams.clouds import CloudDecoder
from d2swarm_ros import player
from d2swarm_ros.drone_node import DroneNode
from d2swarm_ros.host import Host, start_node
from d2swarm_ros.output_node import OutputNode
from d2swarm_ros.parameters import declare_parameters, read_parameters
from d2swarm_ros.part_node import PartNode, RadioNode
from d2swarm_ros.plan import OUTPUTS, NodePlan, choose_dds_profile, node_names, read_calibration
from d2swarm_ros.priority import give_way
from d2swarm_ros.run_sink import RunFolderSink
from d2swarm_ros.sensor_node import CloudReader, SensorNode


def run_from_arguments(arguments: Sequence[str]) -> None:
    os.environ.update(choose_dds_profile(OUTPUTS, Settings()))
    node = start_node(OUTPUTS, arguments=arguments, automatically_declare_parameters_from_overrides=True)
    _run(Host(node), *read_parameters(node))


def run_planned(plan: NodePlan, settings: Settings, use_sim_time: bool, is_orphan: Callable[[], bool]) -> None:
    os.environ.update(choose_dds_profile(plan.part, settings))
    node = start_node(plan.part, plan.namespace, ["--ros-args", "-p", f"use_sim_time:={use_sim_time}"])
    _run(Host(node), plan, settings, is_orphan)


def _run(host: Host, plan: NodePlan, settings: Settings, is_orphan: Callable[[], bool] = lambda: False) -> None:
    node: DroneNode | None = None
    is_stopping = False

    def on_signal(*_: object) -> None:
        nonlocal is_stopping
        if plan.part != OUTPUTS and (node is None or node.phase == "starting"):
            os._exit(0)  # it has nothing to save, and may be minutes from the end of compiling
        is_stopping = True

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, on_signal)
    try:
        declare_parameters(host.node, plan, settings)
        node = _build(host, plan, settings)
        if not host.node.get_parameter("use_sim_time").value:  # a player waits for odometry, not for starved maps
            give_way(plan.part)
        gc.freeze()  # a full collection over the loaded libraries would stall the node for a frame or two
        node.run(lambda: is_stopping or is_orphan())
    except Exception as error:
        if isinstance(error, InputError | OSError) or (node and node.phase != "starting"):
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
    recording = open_recording(plan.recording, calib, settings) if reads_recording else None
    # The player has applied the input settings already.
    inputs: InputSettings = player.inputs(plan.namespace, recording.rig) if recording else settings.inputs
    if plan.part == OUTPUTS:
        sink = RunFolderSink(plan, settings, recording)
        return OutputNode(
            host, plan.id, inputs, names[:-1], sink, is_pair=estimator_name(plan.estimator) == "variable_baseline"
        )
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
    if recording:
        calibration = dataclasses.replace(recording.source.calibration, rig=recording.rig, warnings=())
    elif calib:
        calibration = read_calibration(calib)
    return SensorNode(host, build, inputs, calibration, _cloud_reader)


def _cloud_reader(time_offset_s: float) -> CloudReader:
    return functools.partial(decode_cloud, CloudDecoder(time_offset_s))

import time

import pytest


@pytest.fixture
def host(ros):
    from d2swarm_ros.host import Host, start_node

    host = Host(start_node("listener"))
    yield host
    host.close()


def explanation(host, listener, expected):
    from d2swarm_ros.silence import explain

    deadline_s = time.monotonic() + 20
    while expected not in explain(listener) and time.monotonic() < deadline_s:
        host.step(0.05)
    return explain(listener)


def test_similar_topics_and_mismatches_are_named(host):
    from rclpy.qos import QoSProfile, qos_profile_sensor_data
    from sensor_msgs.msg import Imu

    listener = host.listen_raw(Imu, "/imu0", QoSProfile(depth=1), print)
    assert "nobody publishes. There is no similar topic" in explanation(host, listener, "no similar")
    host.node.create_publisher(Imu, "/mavros/imu/data", 1)
    assert explanation(host, listener, "mavros").endswith("Similar topics: /mavros/imu/data.")
    driver = host.node.create_publisher(Imu, "/imu0", qos_profile_sensor_data)
    assert "QoS of listener does not match (Best effort publisher and reliable" in explanation(host, listener, "QoS")
    host.node.destroy_publisher(driver)
    host.node.create_publisher(Imu, "/imu0", 1)
    assert explanation(host, listener, "offers") == "Waiting for /imu0: /listener offers it, but sends nothing."


def test_messages_of_all_topics_are_handled_in_order_and_a_failure_stops_none(host):
    from d2swarm_core.messages.nodes import FINISH_REQUESTS, FRAMES_DONE, FinishRequest, FrameDone

    handled, failures = [], []
    host.on_failure = failures.append
    for topic in (FRAMES_DONE, FINISH_REQUESTS):
        host.advertise(topic)
    host.listen(FRAMES_DONE, lambda done: handled.append(done.t_ns))
    host.listen(FINISH_REQUESTS, lambda request: handled.append(request.number) or 1 / 0)
    while not (host.is_wanted(FRAMES_DONE) and host.is_wanted(FINISH_REQUESTS)):
        host.step(0.05)
    for n in range(90):
        host.send(FRAMES_DONE, FrameDone(n)) if n % 3 else host.send(FINISH_REQUESTS, FinishRequest(n))
    while len(handled) < 90:
        host.step(0.05)
    assert handled == list(range(90))
    assert len(failures) == 2 and "ZeroDivisionError" in failures[0] and "10 times" in failures[1]


def test_a_backlog_on_an_urgent_topic_keeps_no_other_waiting_and_is_handled_in_order(host):
    from d2swarm_core.messages.nodes import FINISH_REQUESTS, FRAMES_DONE, FinishRequest, FrameDone

    urgent, others = [], []

    def on_urgent(done):
        urgent.append(done.t_ns)
        if done.t_ns < 200:
            host.send(FRAMES_DONE, FrameDone(done.t_ns + 1))
        if done.t_ns % 50 == 0:
            host.send(FINISH_REQUESTS, FinishRequest(done.t_ns))

    for topic in (FRAMES_DONE, FINISH_REQUESTS):
        host.advertise(topic)
    host.listen(FRAMES_DONE, on_urgent).is_urgent = True
    host.listen(FINISH_REQUESTS, lambda request: others.append(urgent[-1] - request.number))
    while not (host.is_wanted(FRAMES_DONE) and host.is_wanted(FINISH_REQUESTS)):
        host.step(0.05)
    host.send(FRAMES_DONE, FrameDone(0))
    while len(others) < 5:
        host.step(1.0)
    assert urgent == list(range(201)) and max(others) <= 2

"""The doctor names each mistake that is put into the real clip, and none in the clean one."""

import re
import subprocess
import sys

import pytest

from d2swarm_core.settings import Settings
from d2swarm_core.settings.loading import load_settings
from d2swarm_io.calibration import save_calibration
from d2swarm_tools.doctor import examine_recording
from mistakes import MISTAKES
from rewrites import load_clip, made_up_clip, write_folder


@pytest.fixture(scope="module")
def clip(shared):
    return load_clip(shared / "data/euroc_MH_01_30s", seconds=3)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_each_mistake_is_named_and_the_advice_cures_it(mistake, clip, tmp_path):
    kind, spoil = MISTAKES[mistake]
    recording = str(write_folder(spoil(clip), tmp_path / "flight", ".pgm"))
    diagnosis = examine_recording(recording, None, Settings())
    assert all(finding.fix for finding in diagnosis.findings)
    advice = next(str(finding) for finding in diagnosis.findings if finding.kind == kind)
    calib = tmp_path / "permanent.yaml" if "--out FILE" in advice else None
    if calib:
        save_calibration(diagnosis.calibration, calib)
    if (assignments := re.findall(r"Set (inputs\.\w+=\S+?)\.?(?: |$)", advice)) or calib:
        assert examine_recording(recording, calib, load_settings(None, assignments)).findings == []


def test_the_time_offset_that_it_gives_ends_the_finding(clip, tmp_path):
    write_folder(MISTAKES["images 80 ms early"][1](clip), tmp_path, ".pgm")
    (finding,) = examine_recording(str(tmp_path), None, Settings()).findings
    line = finding.fix.partition("Set ")[2].partition(" in ")[0]
    assert float(line.partition(":")[2]) == pytest.approx(0.08, abs=0.003)
    with (tmp_path / "mav0/cam0/sensor.yaml").open("a") as sensor:
        sensor.write(line)
    assert examine_recording(str(tmp_path), None, Settings()).findings == []


@pytest.mark.parametrize("spec", ["euroc_MH_01_30s@0:3", "euroc_MH_01_30s@19:22", "euroc_V1_01_at_rest"])
def test_clean_recordings_have_no_finding(spec, shared):
    assert examine_recording(f"{shared}/data/{spec}", None, Settings()).findings == []


@pytest.mark.parametrize(
    ("bag", "fact", "kinds"),
    [
        ("ardrone_imu", "IMU: 4308", ["unusable", "imu: gap"]),
        ("aruco_images", "1280x960, jpg", ["unusable"]),
        ("spot_raw", "640x480, rgb8", ["unusable"]),
        ("spot_compressed", "424x240, 16UC1; png", ["unusable"]),
    ],
)
def test_bags_that_are_no_drone_are_still_described(bag, fact, kinds, shared):
    diagnosis = examine_recording(f"{shared}/data/bags/{bag}.bag", None, Settings())
    assert any(fact in text for _, text in diagnosis.facts)
    assert [finding.kind for finding in diagnosis.findings] == kinds


def test_the_command_exits_with_1_on_an_error(tmp_path):
    write_folder(MISTAKES["blank images"][1](made_up_clip()), tmp_path)
    done = subprocess.run([sys.executable, "-m", "d2swarm_tools", "doctor", tmp_path], capture_output=True, text=True)
    assert done.returncode == 1
    assert "Error: cam0's images are nearly blank.\n  Fix: Take off the lens cap" in done.stdout

import pytest

from d2swarm_core.errors import InputError
from d2swarm_core.settings import Settings
from d2swarm_core.settings.listing import as_yaml
from d2swarm_core.settings.loading import fields, load_settings
from saved_forms import FORMS


@pytest.fixture
def file(tmp_path):
    return tmp_path / "settings.yaml"


def test_assignments_beat_the_file_and_options_beat_both(file):
    file.write_text("format: 1\nradio: {loss: 0.1, delay_s: 1e-2, jitter_s: 0.5}\ncomm.mode: greedy\nvins:\n")
    settings = load_settings(file, ["radio.loss=0.2", "radio.jitter_s = 0"], {"radio.loss": 0.3})
    assert (settings.radio.loss, settings.radio.delay_s, settings.radio.jitter_s) == (0.3, 0.01, 0)
    assert settings.comm.mode == "greedy"


@pytest.mark.parametrize("form", FORMS)
def test_a_file_means_the_same_however_it_was_saved(form, file):
    text = "format: 1\ninputs:\n  camera_topics: [/a, /b]\n  imu_topic: /imu\nradio:\n  delay_s: 1e-2\n  loss: 0.25\n"
    file.write_bytes(FORMS[form](text))
    inputs = {"camera_topics": ("/a", "/b"), "imu_topic": "/imu"}
    assert load_settings(file) == Settings(inputs=inputs, radio={"delay_s": 0.01, "loss": 0.25})


@pytest.mark.parametrize(
    ("text", "assignment"),
    [
        ('format: "1"\ncomm: {mode: Greedy}', "comm.mode=greedy"),
        ("format: 1.0\ncomm.key: 00123456712345671234", "comm.key=00123456712345671234"),
        ("pgo:\n  degrees-of-freedom: '4'\n  save_map:", "pgo.degrees_of_freedom=4"),
        ("inputs:\n  camera_topics: /a, /b", "inputs.camera_topics=[/a, /b]"),
        ("/**:\n  ros__parameters:\n    radio.loss: 0.5", "radio.loss=0.5"),
    ],
)
def test_a_value_is_read_as_its_setting_needs_it(file, text, assignment):
    file.write_text(text)
    assert load_settings(file) == load_settings(assignments=[assignment]) != Settings()


def test_an_assignment_takes_its_settings_type():
    texts = ["pgo.save_map=007", "pgo.degrees_of_freedom=4", "radio.partitions=[{start_s: 1, end_s: 2, drones: [3]}]"]
    settings = load_settings(assignments=[*texts, "comm.key=0012345678901234567890"])
    assert (settings.pgo.save_map, settings.pgo.degrees_of_freedom) == ("007", 4)
    assert settings.radio.partitions[0].drones == (3,)


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("comm.mod=greedy", "no setting 'comm.mod'. Did you mean 'comm.mode'"),
        ("loss=0.1", "Did you mean 'radio.loss'"),
        ("radio.loss=30", "radio.loss cannot be 30. .* equal to 1"),
        ("radio.loss=.nan", "radio.loss cannot be nan"),
        ("comm.mode=fast", "cannot be 'fast'. .*'compact'"),
        ("radio=3", "group of settings"),
        ("radio.loss", "KEY=VALUE"),
    ],
)
def test_a_wrong_assignment_is_explained(assignment, words):
    with pytest.raises(InputError, match=f"--set {assignment}.*{words}"):
        load_settings(assignments=[assignment])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format: 2", "format 2.*Upgrade"),
        ("format: one", r"format one, [^.]*\. Correct"),
        ("radio:\n   loss: 0\n\tdelay_s: 1", "Line 3 is indented with a tab"),
        ("radio: {loss: 0}\n---\nradio: {loss: 1}", "second document"),
        ("radio:\n  range_m: 1,000", "cannot be '1,000'"),
        ("- a", "not settings"),
        ("raido: {loss: 0}", "Did you mean 'radio'"),
        ("radio: {loss: 0}\nradio.loss: 1", "twice"),
        ("radio: [", "line"),
    ],
)
def test_a_wrong_file_is_explained(file, text, words):
    file.write_text(text)
    with pytest.raises(InputError, match=f"settings.yaml.*{words}"):
        load_settings(file)


def test_settings_that_contradict_each_other_are_explained():
    with pytest.raises(InputError, match=r"^In the settings, places: points_model is named, but"):
        load_settings(assignments=["places.points_model=x.onnx"])


def test_the_listing_loads_back_documents_everything_and_shows_no_secret(file):
    settings = load_settings(assignments=["radio.range_m=5", "pgo.save_map=é: #"])
    file.write_text(as_yaml(settings))
    assert load_settings(file) == settings != Settings()
    assert [key for key, field in fields() if not field.description] == []
    assert "hunter2" not in as_yaml(load_settings(assignments=["comm.key=" + "hunter2" * 5]))

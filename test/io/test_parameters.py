import logging
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kf_fusion import Engine, InputError, ParameterError, load_parameters, parameters
from kf_fusion.interface import FILTERS
from kf_fusion.io.parameter_blocks import MAX_BYTES
from kf_fusion.io.parameter_file import format_parameters, gather

CONFIG = Path(__file__).resolve().parents[2] / "config"
CLEAN = """# Réglages
/**:
  ros__parameters:
    use_sim_time: true
    platform: wheeled
    imu:
      gyroscope_noise_density: 1e-3
    gnss:
      lever_arm: [1, 0.0, 2]
"""
VALUES = {
    "platform": "wheeled",
    "imu.gyroscope_noise_density": 0.001,
    "gnss.lever_arm": [1.0, 0.0, 2.0],
}
DOTTED = "platform: wheeled\nimu.gyroscope_noise_density: 0.001\ngnss.lever_arm:\n- 1\n- 0\n- 2\n"
OTHER_NODE = "amcl:\n  ros__parameters:\n    alpha1: 0.2\n"
AS_SAVED = {
    "plain": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "utf16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "tabs": CLEAN.replace(": ", ":\t").replace(", ", ",\t").replace("\n", "\t# é\n").encode(),
    "a tab, and bare returns": CLEAN.replace("led\n", "led\t# c\n").replace("\n", "\r").encode(),
    "own name": CLEAN.replace("/**", "eskf_node").encode(),
    "in a namespace": CLEAN.replace("/**", "/robot/eskf_node").encode(),
    "renamed, among others": (OTHER_NODE + CLEAN.replace("/**", "localisation")).encode(),
    "bare and dotted": DOTTED.encode(),
    "node's block wins": (
        CLEAN.replace("/**", "eskf_node") + "/**:\n  ros__parameters:\n    platform: generic\n"
    ).encode(),
}


def load(tmp_path, data):
    (tmp_path / "p.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_parameters(tmp_path / "p.yaml")


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_file_as_people_save_it(form, tmp_path):
    assert load(tmp_path, AS_SAVED[form]) == VALUES


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1e-3", "-1", "line 7: parameter imu.gyroscope_noise_density must be between"),
        ("1e-3", "0,001", "line 7: .* needs a number"),
        ("1e-3", ".nan", "line 7: "),
        (
            "noise_density",
            "nosie_density",
            "line 7: .* nearest known name is imu.gyroscope_noise_density",
        ),
        ("wheeled", "car", "line 5: .* one of generic, wheeled"),
        ("0.0, 2", "0.0", "line 9: .* list of 3"),
        ("    platform", "\tplatform", "line 5: .* not tabs"),
        ("use_sim_time: true", "platform: generic", "line 5: platform is set twice"),
    ],
)
def test_a_mistake_is_named_with_its_line(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN.replace(old, new))


BOMB = "a0: &a0 {x: 1}\n" + "".join(
    f"a{i + 1}: &a{i + 1} {{{', '.join(f'k{k}: *a{i}' for k in range(9))}}}\n" for i in range(12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (MAX_BYTES + 1), "larger than"),
        ("a: " + "[" * 100_000, "nested more than"),
        (BOMB, "aliases"),
        ("a: &a {b: *a}", "aliases"),
    ],
    ids=["size", "depth", "aliases", "cycle"],
)
def test_limits(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)


@given(st.integers(0, len(CLEAN)), st.text(":-[]{}&*!|>?'\"\n <#%@0a\0\t", max_size=6))
def test_any_damage_gives_values_or_a_line(tmp_path, place, junk):
    try:
        outcome = load(tmp_path, CLEAN[:place] + junk + CLEAN[place:])
    except InputError as error:
        outcome = str(error)
    assert (
        re.search(r"line \d+", outcome) if isinstance(outcome, str) else parameters.resolve(outcome)
    )


BLOCK = "/**:\n  ros__parameters:\n    "
FOR_ROS = {
    **{
        encoding: f"# Réglages\r\n{BLOCK}tf: none".encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "bare": DOTTED,
    "floats": f"{BLOCK}gnss.lever_arm: [0.4, 0., 9e-1]",
    "integers": f"{BLOCK}gnss.lever_arm: [1, 0, -2]",
    "mixed numbers": f"{BLOCK}gnss.lever_arm: [0.4, 0, 0.9]",
    "a bare y": f"{BLOCK}pose.axes: [x, y]",
    "a quoted y": f"{BLOCK}pose.axes: [x, 'y']",
    "y alone": f"{BLOCK}pose.axes: y",
    "a frame named n": f"{BLOCK}map_frame: n",
    "an anchor": f"{BLOCK}gnss.stddev: &a 1.0",
    "an alias": f"{BLOCK}gnss.stddev: &a 1.0\n    pose.stddev: *a",
    "no value": f"{BLOCK}mag.topic:",
    "empty text": f"{BLOCK}mag.topic: ''",
    "an empty list": f"{BLOCK}extra_inputs: []",
    "an empty block": BLOCK,
    "an empty group": f"{BLOCK}gnss: {{}}\n    tf: none",
    "null": f"{BLOCK}datum: null",
    "a tilde": f"{BLOCK}datum: ~",
    "a null topic": f"{BLOCK}mag.topic: null",
    "octal": f"{BLOCK}publish_rate: 010",
    "a quoted switch": f"{BLOCK}use_sim_time: 'true'",
    "no node": "ros__parameters:\n  tf: none",
    "no marker": "eskf_node:\n  ros__parameters:\n    tf: none\namcl:\n  alpha1: 0.2",
    "a hyphen": f"{BLOCK}tf: none\nmy-node:\n  ros__parameters:\n    a: 1",
    "another's table": f"{BLOCK}tf: none\nother:\n  ros__parameters:\n    a: [[1, 2], [3, 4]]",
    "nested names": "/**:\n  eskf_node:\n    ros__parameters:\n      tf: none",
    "a tab before a comment": f"{BLOCK}tf: none\t# no TF\n    gnss.stddev:\t2.0\t",
    "a tab and mixed numbers": f"{BLOCK}gnss.lever_arm: [0.4,\t0, 0.9]",
    "a no-break space": f"{BLOCK}tf:\xa0none",
}


def as_a_node_takes(path):
    """Return every value as ROS's own parser leaves it, or None if a node would not start."""
    rclpy = pytest.importorskip("rclpy")
    from kf_fusion.ros.node_parameters import Declarations

    context = rclpy.Context()
    try:
        rclpy.init(args=["node", "--ros-args", "--params-file", str(path)], context=context)
        node = rclpy.create_node("eskf_node", context=context, start_parameter_services=False)
        try:
            return Declarations(node).read([path])
        finally:
            node.destroy_node()
    except Exception:  # rclpy raises several kinds, and some are private
        return None
    finally:
        context.try_shutdown()


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("kf_fusion"), "propagate", True)  # launch turns it off
    return caplog


@pytest.mark.parametrize("form", FOR_ROS)
def test_a_file_is_warned_of_just_when_a_node_would_not_take_it(form, tmp_path, warnings):
    load(tmp_path, FOR_ROS[form])
    path = tmp_path / "p.yaml"
    ours = parameters.resolve(gather([path], [], "eskf"))
    theirs = as_a_node_takes(path)
    is_taken = theirs and all((theirs[name] or None) == (ours[name] or None) for name in ours)
    assert ("a node will not" in warnings.text) != bool(is_taken)


def test_the_warning_gives_the_line_and_the_cure_but_not_to_a_program(tmp_path, warnings):
    assert load(tmp_path, FOR_ROS["mixed numbers"])
    assert not warnings.text
    gather([tmp_path / "p.yaml"], [], "eskf")
    assert re.search(r"line 3: a node will not start .* write \[0.4, 0.0, 0.9\]", warnings.text)


def test_what_we_write_starts_a_node(tmp_path):
    arm = [1, 1e-7, 0.5]
    values = {"pose.axes": ["x", "y"], "map_frame": "n", "odom_frame": "1e3", "mag.topic": ""}
    values |= {"gnss.lever_arm": arm, "pose.lever_arm": arm}
    (path := tmp_path / "p.yaml").write_text(format_parameters(values, "A comment."))
    assert as_a_node_takes(path) == parameters.resolve(values)


def test_presets_and_recipes_are_fit_for_nodes(tmp_path, warnings):
    recipes = re.findall(
        r"```yaml\n(.*?)```", (CONFIG / "../docs/recipes.md").read_text("utf-8"), re.S
    )
    for text in [*recipes, *(path.read_text("utf-8") for path in CONFIG.glob("*.yaml"))]:
        (tmp_path / "p.yaml").write_text(text, "utf-8")
        assert gather([tmp_path / "p.yaml"], [], "eskf")
    assert not warnings.text


def test_assignments_are_yaml():
    assert gather([], ["attitude.stddev:=1e-5"], "eskf") == {"attitude.stddev": [1e-5] * 3}
    assert gather([], ["two_d_mode:=True"], "eskf") == {"two_d_mode": True}
    with pytest.raises(InputError, match="altitude comes fourth"):
        gather([], ["datum:=[47, 8, 450]"], "eskf")


@pytest.mark.parametrize("name", FILTERS)
def test_each_filters_file_holds_the_defaults(name):
    assert parameters.resolve(load_parameters(CONFIG / f"{name}.yaml")) == parameters.resolve()


@pytest.mark.parametrize("name", ["wheeled_outdoor", "drone", "orientation_only", "spacecraft"])
def test_presets_load(name):
    assert load_parameters(CONFIG / f"{name}.yaml")


def test_only_noise_changes_while_running():
    engine = Engine("mekf")
    engine.set_parameters({"attitude.stddev": 1e-3})
    with pytest.raises(ParameterError, match="platform cannot change while"):
        engine.set_parameters({"platform": "wheeled"})


@pytest.mark.parametrize(
    "name", ["odom_frame_id", "imu_frame", "publish_tf", "map_name", "dt", "imu.port", "frequency"]
)
def test_another_nodes_parameter_in_a_shared_block_is_a_warning(name, tmp_path, warnings):
    body = f"\n  ros__parameters:\n    {name}: 1\n    platform: wheeled\n"
    (path := tmp_path / "p.yaml").write_text(f"/**:{body}")
    assert load_parameters(path) == {"platform": "wheeled"}
    assert f"has {name} under /**" in warnings.text
    path.write_text(f"eskf_node:{body}")
    with pytest.raises(InputError, match="is unknown"):
        load_parameters(path)


@pytest.mark.parametrize(
    "name", ["platfrom", "TF", "gnss_stddev", "imu.gyro_noise_density", "gyroscope_noise_density"]
)
def test_a_near_miss_in_a_shared_block_fails(name, tmp_path):
    (path := tmp_path / "p.yaml").write_text(f"/**:\n  ros__parameters:\n    {name}: 1\n")
    with pytest.raises(InputError, match="is unknown"):
        load_parameters(path)

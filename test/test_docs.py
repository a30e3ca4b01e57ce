"""The manual says what the code does, and the public surface is the one that is promised."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import kf_fusion
from tools import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "geometry",
    "kalman",
    "inertial",
    "estimators",
    "faults",
    "aiding",
    "sources",
    "filters",
    "fusion",
]
EDGES = ["io", "calibration", "simulation", "analysis", "report", "migration", "ros", "cli"]


def test_generated_tables_are_current():
    for path, text in reference.pages().items():
        assert path.read_text(encoding="utf-8") == text, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for module in (
        kf_fusion,
        *(importlib.import_module(f"kf_fusion.{m}") for m in ("rotations", "geodesy")),
    ):
        for name in module.__all__:
            assert getattr(module, name)
            assert f"`{name}" in text


RECIPES = re.findall(
    r"^## ([^\n]+)\n.*?```yaml\n(.*?)```",
    (ROOT / "docs/recipes.md").read_text("utf-8"),
    re.S | re.M,
)
EXPECTED = {
    "An indoor robot with SLAM": ("tf", "odom_to_base"),
    "An indoor robot whose localiser is an input": ("pose.topic", "amcl_pose"),
    "An outdoor rover": ("rear.role", "gnss"),
    "A localiser beside GNSS": ("pose.topic", "amcl_pose"),
    "A robot among UWB beacons": ("range.topic", "uwb/range"),
    "A drone": ("odometry.topic", "vio/odom"),
    "A submersible": ("pressure.medium", "water"),
    "A second IMU": ("spare.role", "imu"),
    "A simulator": ("wheel.topic", "odom"),
}


@pytest.mark.parametrize("title", sorted({*EXPECTED, *dict(RECIPES)}))
def test_each_recipe_loads_and_sets_up_a_filter(title, tmp_path, caplog):
    (tmp_path / "a.yaml").write_text(dict(RECIPES)[title], "utf-8")
    values, (name, value) = kf_fusion.load_parameters(tmp_path / "a.yaml"), EXPECTED[title]
    assert not caplog.records  # no name was taken to be another node's
    assert values[name] == value
    assert kf_fusion.Engine("eskf", values).problems() == []


def test_the_python_pages_first_example_runs():
    scope = {}
    exec(
        re.search(
            r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.S
        )[1],
        scope,
    )
    assert scope["estimates"].geodetic[-1, :2] == pytest.approx((47.4, 8.5))


@pytest.mark.parametrize("layer", LAYERS + EDGES)
def test_each_layer_imports_only_from_those_above_it(layer):
    forbidden = (
        {f"kf_fusion.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :] + EDGES}
        if layer in LAYERS
        else set()
    )
    for path in ROOT.glob(f"kf_fusion/{layer}/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [n.module for n in nodes if isinstance(n, ast.ImportFrom)]
        names += [alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names]
        assert not {".".join(name.split(".")[:2]) for name in names} & forbidden, path
        assert layer == "ros" or not any(name.startswith("rclpy") for name in names), path

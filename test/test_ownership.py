"""Each record has one owner, and only `inertial` and `estimators` change the mean or P."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[1] / "kf_fusion"
OWNERS = {"nav": ("inertial", "estimators"), "observed": ("inertial",), "faults": ("faults",)}
WRITERS = ("put", "add_block", "put_column", "assign", "add_product", "set_attitude", "plus")


def names_in(target):
    """Yield the records through which an expression reaches what it names."""
    while isinstance(target, ast.Attribute | ast.Subscript | ast.Call):
        target = target.func if isinstance(target, ast.Call) else target.value
        yield getattr(target, "attr", getattr(target, "id", None))


def written(tree):
    """Yield each expression that is assigned to, or changed in place."""
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            yield node
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in WRITERS:
            yield node.args[-1 if node.func.id == "plus" else 0]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "fill":
            yield node.func


def trespasses(source, layer):
    found = []
    for target in written(ast.parse(source)):
        record = next((name for name in names_in(target) if name in OWNERS), None)
        if record and layer not in OWNERS[record]:
            found.append(ast.unparse(target))
    return found


def test_a_record_is_written_by_its_owner_alone():
    for path in PACKAGE.glob("*/**/*.py"):
        layer = path.relative_to(PACKAGE).parts[0]
        assert trespasses(path.read_text(encoding="utf-8"), layer) == [], path


@pytest.mark.parametrize("layer", ["faults", "aiding", "sources"])
def test_the_covariance_itself_is_out_of_reach(layer):
    for path in PACKAGE.glob(f"{layer}/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = {getattr(node, "name", getattr(node, "attr", "")) for node in nodes}
        assert not names & {"covariance", "storage"}, path


@pytest.mark.parametrize(
    "line",
    [
        "nav.x[3] += 1",
        "aiding.nav.observed.heading_known, b = True, 0",
        "put(aiding.nav.x, POSITION, ZERO)",
        "faults.scatter[index].fill(0.0)",
    ],
)
def test_a_trespass_would_be_seen(line):
    assert len(trespasses(line, "sources")) == 1

"""Our errors pass between processes."""

import ast
import multiprocessing
import pickle
from pathlib import Path

import pytest

import kf_fusion
from kf_fusion import parameters
from kf_fusion.io.parameter_blocks import LineError
from kf_fusion.io.state_file import TEXTS, StateFileError
from kf_fusion.jit.process import CompileError
from kf_fusion.packages import UnavailableError

ERRORS = [
    kf_fusion.InputError("no bag"),
    kf_fusion.ParameterError("tf", "is wrong"),
    LineError(3, "a tab"),
    StateFileError(next(iter(TEXTS)), Path("state"), "it is empty"),
    CompileError("no memory", lasting=False),
    UnavailableError("numba is not installed", installed=False),
]


@pytest.mark.parametrize("error", ERRORS, ids=lambda error: type(error).__name__)
def test_an_error_is_pickled_whole(error):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), str(error), vars(error))


def test_every_error_of_ours_has_the_base_that_pickles():
    bases = {
        node.name: {ast.unparse(base) for base in node.bases}
        for path in Path(kf_fusion.__file__).parent.rglob("*.py")
        if "Error(" in (text := path.read_text("utf-8"))
        for node in ast.parse(text).body
        if isinstance(node, ast.ClassDef) and node.name.endswith("Error")
    }
    assert [name for name, its in bases.items() if not its & set(bases)] == ["PicklableError"]


def test_a_pool_passes_on_a_bad_parameter():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        answer = pool.apply_async(parameters.resolve, [{"max_delay": -1}])
        with pytest.raises(kf_fusion.ParameterError, match="parameter max_delay must be") as caught:
            answer.get(120)
    assert caught.value.name == "max_delay"

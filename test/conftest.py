import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# DDS stays on this computer, in a domain of this process's own.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_configure():
    if os.environ.get("KF_FUSION_REQUIRE_ROS"):
        for name in ("rclpy", "tf2_msgs"):
            if importlib.util.find_spec(name) is None:
                raise pytest.UsageError(f"{name} is missing, and the ROS tests may not skip here")


def _skip_alone(outcome, parent, **path):
    """Let a module that skips itself skip alone.

    launch_testing's plugin imports each module in this hook, where a skip drops the whole folder.
    """
    if outcome.excinfo and issubclass(outcome.excinfo[0], pytest.skip.Exception):
        outcome.force_result(pytest.Module.from_parent(parent, **path))


if pytest.__version__.startswith("6."):  # Ubuntu 22.04's, whose hook has other names

    @pytest.hookimpl(hookwrapper=True)
    def pytest_pycollect_makemodule(path, parent):
        _skip_alone((yield), parent, fspath=path)

else:

    @pytest.hookimpl(hookwrapper=True)
    def pytest_pycollect_makemodule(module_path, parent):
        _skip_alone((yield), parent, path=module_path)


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "recordings").is_dir():
        pytest.skip("the reference recordings are not in ../shared")
    return folder


@pytest.fixture
def probe():
    from probe import Probe

    with Probe() as probe:
        yield probe


@pytest.fixture
def start(probe):
    """Add one of our nodes to the probe's own executor."""
    return probe.start

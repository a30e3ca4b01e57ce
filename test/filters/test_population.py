"""The ESKF, with no tuning, on seeded robots of many kinds. `population.py` states the rules."""

import population
import pytest

from kf_fusion.jit import kernels

pytestmark = pytest.mark.skipif(not kernels.AVAILABLE, reason="takes too long without Numba")

ROBOTS = 36
# The largest share of them that may break each rule.
LIMITS = {"worse": 0.03, "overconfident": 0.14, "alarmed": 0.03, "stranded": 0.03}


def test_few_robots_break_a_rule():
    shares, lines = population.survey(range(ROBOTS))
    exceeded = {rule: share for rule, share in shares.items() if share > LIMITS[rule]}
    assert not exceeded, "\n".join(lines)

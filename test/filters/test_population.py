"""The ESKF, with no tuning, on seeded robots of many kinds. `population.py` states the rules."""

import population
import pytest

from kf_fusion.jit import kernels

pytestmark = pytest.mark.skipif(not kernels.AVAILABLE, reason="takes too long without Numba")

ROBOTS = 36
# The largest share of them that may break each rule.
LIMITS = {"worse": 0.12, "overconfident": 0.23, "alarmed": 0.06, "stranded": 0.06}


def test_few_robots_break_a_rule():
    shares, lines = population.survey(range(ROBOTS))
    exceeded = {rule: share for rule, share in shares.items() if share > LIMITS[rule]}
    assert not exceeded, "\n".join(lines)

"""A bank of hypotheses: copies of the inertial filter that differ in which states have jumped.

When an innovation surprises a copy, it is copied once for each jump that could explain it. A copy's
cost is the negative log of its jumps' priors and of the likelihood of every innovation since. The
cheapest is published, with the spread of the others. An undisputed run has one copy.
"""

from kf_fusion.filters.bank.rounds import create

__all__ = ["create"]

"""The engine as a program or a node holds it: how it is driven, and what it leaves behind."""

import gc
import tracemalloc

import numpy as np
import pytest
from helpers import ALL, aiding_role, clean, delayed

from kf_fusion import Engine
from kf_fusion.fusion.engine import core_of
from kf_fusion.fusion.estimates import parts
from kf_fusion.fusion.realtime import RealTimeFeed
from kf_fusion.fusion.samples import concatenate


@pytest.mark.parametrize("name", ALL)
def test_a_stream_gives_what_feed_gives(name):
    once = clean(name).samples[:400]
    late = delayed(once, once.roles == aiding_role(name), 0.15)
    samples = concatenate(late, once)  # the clock goes back, so the filter restarts
    engine = Engine(name)
    keys, rows, descriptions = parts(engine.feed(samples))
    assert "clock_jump" in {problem.name for problem in engine.problems()}

    stream, pushed = RealTimeFeed(core_of(Engine(name))), []
    columns = samples.stamps.tolist(), samples.roles.tolist(), samples.values.tolist()
    for number, sample in enumerate(zip(*columns, strict=True), 1):
        stream.add(*sample)
        if number < 100 or number % 50 == 0:  # one at a time, and then in batches
            pushed += [(stamp, *stream.estimate(i)) for i, stamp in enumerate(stream.run())]
    expected = keys[:, 0], rows, descriptions[keys[:, 1]]
    for column, wanted in zip(zip(*pushed, strict=True), expected, strict=True):
        assert np.array_equal(column, wanted)


@pytest.mark.parametrize("name", ALL)
def test_engines_and_restarts_give_their_memory_back(name):
    def use():
        engine = Engine(name)
        for _ in range(3):
            engine.feed(clean(name).samples[:30])
            engine.reset()

    use()
    tracemalloc.start()
    try:
        for _ in range(5):
            use()
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept < 100_000  # one engine is ten times that

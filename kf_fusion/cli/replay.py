"""`kf_fusion replay`."""

from __future__ import annotations

import argparse
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from kf_fusion.analysis import check, scoring, verdict
from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import has_estimate
from kf_fusion.analysis.scoring import Scorer
from kf_fusion.cli import common
from kf_fusion.errors import InputError
from kf_fusion.fusion import status
from kf_fusion.fusion.engine import Engine, core_of
from kf_fusion.fusion.estimates import Estimates
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.smoother import Smoother, require_smoothable
from kf_fusion.io import atomic, discovery, recording, tables
from kf_fusion.io.bag import Bag
from kf_fusion.jit import compiler
from kf_fusion.report.trace import Trace
from kf_fusion.sources.registry import Role

Sink = Callable[[Estimates], None]
_REPORT = ".html"
_HINDSIGHT = 60_000  # samples at the start that are searched for wrong units, mountings and stamps


def _check_outputs(arguments: argparse.Namespace, filters: list[str]) -> None:
    for path in arguments.output:
        atomic.refuse_to_overwrite(path, [arguments.bag, arguments.truth, *arguments.params])
        if path.suffix.lower() not in (".csv", ".tum", _REPORT, ""):
            raise InputError(
                f"{path} must end in .csv, .tum or .html, or have no ending, for a bag"
            )
        atomic.require_replaceable(path, folder=not path.suffix)
        if len(filters) > 1 and path.suffix.lower() != _REPORT:
            raise InputError(
                f"{path} holds one filter's result; several filters can go to a .html report only"
            )


def _open_sink(stack: contextlib.ExitStack, path: Path, parameters: Mapping[str, Any]) -> Sink:
    draft = stack.enter_context(atomic.replacing(path, folder=not path.suffix))
    if not path.suffix:
        from kf_fusion.io import bag_writer
        from kf_fusion.io.output_messages import OutputMessages

        write = stack.enter_context(bag_writer.open_bag(draft, replaceable=True))
        return functools.partial(bag_writer.write_estimates, write, OutputMessages(parameters))
    file = stack.enter_context(draft.open("w", encoding="ascii", newline=""))
    if path.suffix.lower() == ".tum":
        return functools.partial(tables.write_tum, file)
    file.write(tables.CSV_HEADER)
    return functools.partial(tables.write_csv, file)


def _work(bag: Bag, topics: Mapping[Input, str], smooth: bool) -> int:
    """Return how many samples are to be filtered. Smoothing filters each twice."""
    return sum(bag.topics[topic].messages for topic in topics.values()) * (1 + smooth)


def _estimates(
    evidence: Evidence, bag: Bag, topics: Mapping[Input, str], smooth: bool, trace: Trace | None
) -> Iterator[Estimates]:
    engine, core = evidence.engine, evidence.core
    runs = functools.partial(
        recording.samples_for, use_receive_time=core.parameters["use_receive_time"]
    )
    with common.progress_bar(_work(bag, topics, smooth), core.name) as bar:
        items = evidence.keep(recording.read(bag, topics))
        if not smooth:
            yield from map((trace or engine).feed, runs(engine, items, progress=bar.update))
            return
        smoother = Smoother(engine)
        watched: Iterator[Estimates] = iter([])
        if trace is not None:  # it has an engine of its own, since the smoother's is held back
            items, copies = itertools.tee(items)
            watched = map(trace.feed, runs(trace.engine, copies))
        for samples in runs(engine, items, progress=bar.update):
            smoother.feed(samples)
            next(watched, None)
        yield from smoother.finish(bar.update)


def _require_estimates(engine: Engine) -> None:
    core = core_of(engine)
    if not has_estimate(core):
        role = (status.waiting_for(core) or Role.IMU).label
        causes = [problem for problem in engine.problems() if problem.role == role]
        raise InputError(
            f"there is no estimate: {causes[0] if causes else f'too few {role} samples'}"
        )


def _counts(evidence: Evidence) -> Iterator[str]:
    core = evidence.core
    inputs = status.inputs(core)
    for role, topic in evidence.topics.items():
        yield f"{role.label:13} {topic}: {inputs[role]}"
    known = [name for name, observable in status.observable(core).items() if observable]
    yield f"observable at the end: {', '.join(['tilt', *known])}; resets: {status.resets(core)}"


def run(arguments: argparse.Namespace) -> int:
    filters = list(dict.fromkeys(arguments.filter or ["eskf"]))
    _check_outputs(arguments, filters)
    for name in filters if arguments.smooth else ():
        require_smoothable(name)
    outputs = list(dict.fromkeys(arguments.output))
    reports = [path for path in outputs if path.suffix.lower() == _REPORT]
    accounts = []
    with common.open_recording(arguments.bag) as bag, contextlib.ExitStack() as stack:
        settings = {name: common.given_parameters(arguments, bag, name) for name in filters}
        lines = common.log_lines(bag)
        drafts = [stack.enter_context(atomic.replacing(path)) for path in reports]
        choices, by_arrival = dict(arguments.topic), settings[filters[0]]["use_receive_time"]
        truth = arguments.truth and scoring.read_truth(bag, arguments.truth, by_arrival)
        recorded = scoring.read_topics(bag, arguments.compare, by_arrival)
        for name, parameters in settings.items():
            topics = scoring.find_inputs(bag, choices, parameters, name, truth, recorded)
            discovery.require_clock(bag, topics, name)
            with compiler.if_it_pays(_work(bag, topics, arguments.smooth)):
                engine = Engine(name, parameters, announce=common.announce)
                traced = Engine(name, parameters) if reports and arguments.smooth else engine
            sinks = {p: _open_sink(stack, p, parameters) for p in outputs if p not in reports}
            evidence = Evidence(engine, topics, _HINDSIGHT)
            trace, scorer = Trace(traced, evidence.topics) if reports else None, None
            if reports or recorded:
                scorer = Scorer(truth, recorded, scoring.read_sources(bag, topics, parameters))
            elif truth:
                scorer = Scorer(truth, [], {})
            for estimates in _estimates(evidence, bag, topics, arguments.smooth, trace):
                for path, sink in sinks.items():
                    with atomic.writing(path):
                        sink(estimates)
                for keeper in (evidence, trace, scorer):
                    if keeper is not None:
                        keeper.add(estimates)
            _require_estimates(engine)
            scores = scorer.finish(evidence.core, topics) if scorer else None
            errors = scores.ours.errors if scores else None
            findings, suspects = check.untried(evidence)
            unused = discovery.unused(bag, topics, choices, parameters, name)
            unused = scoring.not_about(unused, truth, *recorded)
            judged = verdict.judge(evidence, findings, suspects, errors, bag.notes, unused)
            summary = [
                *_counts(evidence),
                *(f"unused: {line}" for line in unused),
                *map(common.finding_line, findings),
                *(common.score_lines(scores) if scores else ()),
                *judged.lines(),
            ]
            lines += [f"{name}:", *(f"  {line}" for line in summary)]
            if trace is not None and scores is not None:
                accounts.append((trace, scores, findings, judged, unused))
        for path, draft in zip(reports, drafts, strict=True):
            from kf_fusion.report.page import Account, render

            place = bag.path.resolve()  # many a bag is called just "bag"
            title = f"{place.parent.name}/{place.name}"
            page = render(title, [Account(*each) for each in accounts], arguments.smooth, bag.notes)
            with atomic.writing(path):
                draft.write_text(page, "utf-8", "replace")
        lines += [f"warning: {note}" for note in bag.notes]
    print(common.printable("\n".join([*lines, f"wrote {', '.join(map(str, outputs))}"])))
    return 0

"""Inputs in the wrong unit, and inputs that disagree on how far the robot went."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kf_fusion.analysis.evidence import Evidence
from kf_fusion.analysis.findings import SYMPTOMS, Cure, Suspect, in_words
from kf_fusion.calibration import strapdown, tracks
from kf_fusion.calibration.estimate import SIGNIFICANT
from kf_fusion.fusion.inputs import Input
from kf_fusion.fusion.messages import Severity
from kf_fusion.jit.kernels import Array
from kf_fusion.sources.registry import Role

_UNITS = {
    1.0: "pascals",
    100.0: "hPa or millibars",
    1e3: "kPa",
    1e5: "bars",
    6894.76: "psi",
    1e4: "decibars, or metres of water",
}
_ATMOSPHERE = (5e4, 1.1e5)  # Pa, from the highest towns to below the sea
_PASCALS_A_METRE = {"air": 12.0, "water": 1e4}
_DEEPEST = 1.1e8  # Pa
_FASTEST_CLIMB = {"air": 50.0, "water": 3.0}  # m/s
_SPAN = 2.0  # s over which a climb, or a wheel driver's twist and pose, are compared
_DISAGREEMENT = 0.1  # of a distance or a turn; tyres and cameras err by less, and that is learnt
_LEAST_TRAVEL = 0.1  # m or rad in a span
_FEWEST = 3  # spans
_ZIGZAG = 5.0  # times further from its neighbours than from the next ones


def _climb(times: Array, values: Array) -> float:
    """Return the fastest change in a second that lasts, and so is no glitch."""
    edges = np.unique(times // _SPAN) * _SPAN
    rates = np.abs(np.diff(np.interp(edges, times, values))) / np.diff(edges)
    return float(np.sort(rates)[-_FEWEST]) if len(rates) >= _FEWEST else 0.0


def _readings_of(times: Array, values: Array) -> list[tuple[float, str]]:
    """Return each unit and medium in which some pressures are possible, the likeliest first."""
    (low, high), climb = np.percentile(values, (1, 99)), _climb(times, values)

    def at_surface(scale: float) -> bool:
        return bool(
            _ATMOSPHERE[0] < high * scale and low * scale < _ATMOSPHERE[1] and low > high / 100
        )

    possible = [
        (scale, medium)
        for medium, slope in _PASCALS_A_METRE.items()
        for scale in _UNITS
        if climb * scale / slope < _FASTEST_CLIMB[medium] and high * scale < _DEEPEST
        if medium == "water" or (at_surface(scale) and high * scale < _ATMOSPHERE[1])
    ]
    return sorted(possible, key=lambda pair: not at_surface(pair[0]))


def _pressures(run: Evidence) -> Iterator[tuple[Input, tuple[float, str], list[tuple[float, str]]]]:
    """Yield each pressure input, its given unit and medium, and those that are possible."""
    for each in run.streams:
        times, values = run.readings(each, "pressure")
        if len(times) >= tracks.FEWEST:
            given = run.parameters[f"{each.label}.scale"], run.parameters[f"{each.label}.medium"]
            possible = _readings_of(times, values[:, 0])
            # Whoever said water has a sensor in water.
            yield each, given, [pair for pair in possible if given[1] in ("air", pair[1])]


def _read_as(
    each: Input, given: tuple[float, str], pair: tuple[float, str], guess: bool
) -> Suspect:
    cure = {f"{each.label}.scale": pair[0], f"{each.label}.medium": pair[1]}
    cause = f"it reads as a sensor in {pair[1]} would, in {_UNITS[pair[0]]}"
    name = "wrong_medium" if math.isclose(pair[0], given[0]) else "not_pascal"
    advice = "" if guess else "check its unit, and whether it is in air or in water"
    return Suspect(each.label, name, Severity.WARNING, cause, [cure], advice, ["not_pascal"], guess)


def _is_near(given: tuple[float, str], pair: tuple[float, str]) -> bool:
    return given[1] == pair[1] and math.isclose(given[0], pair[0], rel_tol=_DISAGREEMENT)


def pressure(run: Evidence) -> Iterator[Suspect]:
    """Suspect a unit or a medium in which the readings are impossible."""
    for each, given, possible in _pressures(run):
        is_listed = any(math.isclose(given[0], s, rel_tol=_DISAGREEMENT) for s in _UNITS)
        if possible and is_listed and not any(_is_near(given, pair) for pair in possible):
            yield _read_as(each, given, possible[0], False)


def pressure_guesses(run: Evidence) -> Iterator[Suspect]:
    """Suspect the other units and media of a pressure that disagrees with the other inputs."""
    troubled = {
        p.role for p in run.engine.problems() if p.name in SYMPTOMS and p.severity > Severity.NOTE
    }
    for each, given, possible in _pressures(run):
        others = [pair for pair in possible if not _is_near(given, pair)]
        if each.label in troubled and others:
            cures = [_read_as(each, given, pair, True).cures[0] for pair in others]
            cause = "it agrees with the other inputs only in another unit than pascals, or medium"
            yield Suspect(each.label, "wrong_unit", Severity.WARNING, cause, cures, is_guess=True)


def _share(ours: Array, theirs: Array) -> float | None:
    """Return the size of our steps over theirs, if that is steady and clearly not one."""
    clear = np.maximum(np.abs(ours), np.abs(theirs)) > max(
        _LEAST_TRAVEL, np.percentile(np.abs(theirs), 90) / 3
    )
    if (clear := clear & (theirs != 0)).sum() < _FEWEST:
        return None
    low, share, high = np.percentile(ours[clear] / theirs[clear], (25, 50, 75))
    return float(share) if abs(share - 1) > _DISAGREEMENT and not low < 1 < high else None


def wheel_twist(run: Evidence) -> Iterator[Suspect]:
    """Suspect a wheel driver whose twist does not add up to its pose."""
    told = {p.role for p in run.engine.problems() if p.name in ("bad_twist", "not_wheels")}
    for each in (e for e in run.survey.tracks if e.role == Role.WHEEL and e.label not in told):
        times, by_twist, by_pose = tracks.wheel_travels(run, each)
        edges = np.unique(times // _SPAN)[1:] * _SPAN
        if by_pose is None or len(edges) <= _FEWEST:
            continue
        twist, pose = (
            np.diff(tracks.sampled(times, t, edges), axis=0) for t in (by_twist, by_pose)
        )
        for column, what in ((0, "distance"), (2, "turn")):
            if (share := _share(twist[:, column], pose[:, column])) is None:
                continue
            cause = f"its twist gives {share:.0%} of the {what} that its own pose does"
            advice = "mend the driver; if the pose is right, the role odometry uses that alone"
            if what == "turn" and (imu := tracks.inertial(run)):
                totals = strapdown.totals(
                    imu.turned(np.array(run.core.mountings.of(run.imu).rotation))
                )
                felt = np.diff(np.interp(edges, imu.times, totals[:, 2]))
                errors = [np.abs(steps[:, 2] - felt).sum() for steps in (twist, pose)]
                if errors[0] < errors[1]:  # the twist is what is used, so no harm is done
                    continue
                cause += ", and the gyroscope is nearer to the pose"
            yield Suspect(each.label, "twist_disagrees", Severity.WARNING, cause, [], advice)
            break


def _rescaled(each: Input, run: Evidence, factor: float) -> list[Cure]:
    if each.role == Role.WHEEL:
        name = f"{each.label}.scale"
        return [{name: float(f"{run.parameters[name] * factor:.3g}")}]
    return [{f"{each.label}.metric": False}] if each.role == Role.ODOMETRY else []


def distances(run: Evidence) -> Iterator[Suspect]:
    """Suspect inputs that disagree on distance. A map, or a third input, shows which is wrong."""
    ratios = run.survey.ratios
    off = {
        pair: ratio.value
        for pair, ratio in ratios.items()
        if abs(ratio.value - 1) > max(_DISAGREEMENT, SIGNIFICANT * ratio.stddev)
    }
    upheld = {
        each
        for pair, ratio in ratios.items()
        for each in pair
        if abs(ratio.value - 1) + ratio.stddev < _DISAGREEMENT / 2
        or each.role in (Role.GNSS, Role.POSE)
    }
    for (ours, theirs), factor in off.items():
        if ours in upheld and theirs not in upheld:
            ours, theirs, factor = theirs, ours, 1 / factor
        cause = f"it gives {1 / factor:.0%} of the distance that the {theirs.label} input gives"
        cures, advice = _rescaled(ours, run, factor), "correct its scale in the driver"
        if theirs not in upheld or ours in upheld:
            from_theirs = _rescaled(theirs, run, 1 / factor)
            ways = [
                f"if {each.label} is wrong, {in_words(found[0]) if found else 'mend its driver'}"
                for each, found in ((ours, cures), (theirs, from_theirs))
            ]
            cures, advice = (
                [],
                f"drive a measured distance to see which is right: {', and '.join(ways)}",
            )
        yield Suspect(ours.label, "wrong_distance", Severity.WARNING, cause, cures, advice)


def _bend(times: Array, places: Array, stride: int) -> float:
    """Return how far a place typically is from the line between those a stride either side."""
    before, here, after = (slice(k * stride, len(times) - (2 - k) * stride) for k in range(3))
    share = ((times[here] - times[before]) / (times[after] - times[before]))[:, None]
    line = places[before] * (1 - share) + places[after] * share
    return float(np.median(np.linalg.norm(places[here] - line, axis=1)))


def two_publishers(run: Evidence) -> Iterator[Suspect]:
    """Suspect positions that zigzag, while every other one of them makes a smooth track."""
    for each, track in run.survey.tracks.items():
        if track.position is None:
            continue
        zigzag, smooth = (_bend(track.times, track.position, stride) for stride in (1, 2))
        if zigzag > max(_ZIGZAG * smooth, _LEAST_TRAVEL):
            cause = f"it takes turns between two tracks {zigzag:.1f} m apart, as two sensors would"
            advice = "give each a topic of its own, and name the second in extra_inputs"
            yield Suspect(each.label, "two_tracks", Severity.WARNING, cause, [], advice)

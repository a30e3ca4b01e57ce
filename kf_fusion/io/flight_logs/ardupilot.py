"""What the messages of ArduPilot mean, from the firmware of 2014 on."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from kf_fusion import rotations
from kf_fusion.io.flight_logs import dataflash
from kf_fusion.io.flight_logs.contents import FIX_3D, GAUSS, Contents, Fixes, Track
from kf_fusion.io.flight_logs.tables import Log, Table, first_of, nearest
from kf_fusion.jit.kernels import Array

_FILTERS = ("XKF1", "NKF1", "EKF1")  # the states of EKF3, EKF2 and the first EKF
_KINDS = ("IMU", "MAG", "BARO", "GPS", "GPA", "ATT", "POS", *_FILTERS, "XKF4", "NKF4", "EV")
_OTHERS = {
    "ARSP": "an airspeed sensor",
    "BCN": "ranges to beacons",
    "OF": "optical flow",
    "RFND": "a rangefinder",
    "VISO": "visual odometry",
    "VISP": "visual odometry",
    "VISV": "a visual velocity",
    "WENC": "wheel encoders",
}
_FASTER = "LOG_BITMASK sets whether and how fast it is logged"
_DRIVER_DELAY = 0.12  # s, of a u-blox M8 or later, where the parameters leave it to the driver
_RECEIVERS = 2  # a further instance is their blend
_LONGEST_WAIT = 5e8  # ns from the arrival of a fix until it is logged
_DEGREE = 111318.845  # m, on the sphere that relates its places to its local positions
_RESOLUTION = 1e-7  # degrees, of a logged place
_ARMED, _DISARMED = 10, 11  # events
_BLOCK = 4096  # bytes that the autopilot writes at a time


def _suffix(table: Table) -> str:
    """Return what ends the names of an instance's parameters, as in INS_USE and INS_USE2."""
    return str(table.instance + 1) if table.instance else ""


def _is_healthy(table: Table) -> Array:
    return table.get("Health", "H", default=1) != 0


def _imus(contents: Contents) -> Array:
    """Add the IMUs, and return the first one's place on the vehicle."""
    log = contents.log
    enabled = {
        t.name: bool(log.parameter(f"INS_USE{_suffix(t)}", default=1)) for t in log.all("IMU")
    }
    tables = sorted(log.all("IMU"), key=lambda table: not enabled[table.name])
    places = [log.offset(f"INS_POS{table.instance + 1}_") for table in tables]
    for table, place in zip(tables, places, strict=True):
        rate, force = table.stack("GyrX", "GyrY", "GyrZ"), table.stack("AccX", "AccY", "AccZ")
        contents.add_imu(table, rate, force, place - places[0], enabled[table.name])
    return places[0] if places else np.zeros(3)


def _compasses(contents: Contents) -> None:
    log = contents.log
    contents.declination = log.parameter("COMPASS_DEC")
    for table in first_of(log.all("MAG"), log.parameter("COMPASS_PRIMARY")):
        field = table.stack("MagX", "MagY", "MagZ") * (GAUSS / 1000)
        enabled = bool(log.parameter(f"COMPASS_USE{_suffix(table)}", default=1))
        contents.add_compass(table, field, _is_healthy(table), enabled)


def _barometers(contents: Contents) -> None:
    log = contents.log
    primary = log.parameter("BARO_PRIMARY", "GND_PRIMARY")
    dives = "Sub" in log.firmware or "SURFACE_DEPTH" in log.parameters
    for table in first_of(log.all("BARO"), primary):
        in_hull = dives and table.instance != primary  # where the pressure says nothing of depth
        in_water = dives and not in_hull
        contents.add_barometer(table, table.get("Press"), _is_healthy(table), in_water, not in_hull)


def _delay(log: Log, table: Table) -> float:
    own = (f"GPS{table.instance + 1}_DELAY_MS", f"GPS_DELAY_MS{_suffix(table)}")
    older = ("EK2_GPS_DELAY", "EK3_GPS_DELAY", "EKF_POS_DELAY")
    return log.parameter(*own, *older) / 1000 or _DRIVER_DELAY


def _fixes(table: Table, accuracy: Table) -> Fixes:
    stddevs = accuracy.stack("HAcc", "VAcc", "SAcc")
    # Und, which AEl has replaced, has the opposite of the usual sign.
    height = accuracy.get("AEl") if accuracy.has("AEl") else table.get("Alt") - accuracy.get("Und")
    course, speed, down = np.radians(table.get("GCrs")), table.get("Spd"), table.get("VZ")
    down = np.where(accuracy.get("VV", default=bool(down.any())), down, np.nan)
    velocity = np.column_stack([speed * np.cos(course), speed * np.sin(course), down])
    usable, place = table.get("Status") >= FIX_3D, table.stack("Lat", "Lng", "Alt")
    return Fixes(usable, place, height, stddevs[:, :2], velocity, stddevs[:, 2])


def _receivers(contents: Contents, imu: Array) -> None:
    log = contents.log
    tables = first_of(log.all("GPS"), log.parameter("GPS_PRIMARY"))
    accuracies = {table.instance: table for table in log.all("GPA")}
    for table in sorted(
        tables, key=lambda t: -np.sum(t.get("U", default=0) * (t.get("Status") >= FIX_3D))
    ):
        if table.instance >= _RECEIVERS:
            continue
        accuracy = Table("GPA", table.instance, table.stamps, {})
        if table.instance in accuracies:
            accuracy = accuracies[table.instance].at(table.stamps)
        wait = accuracy.stamps - accuracy.get("SMS") * 1e6
        wait = np.where((wait > 0) & (wait < _LONGEST_WAIT), wait, 0).astype(np.int64)
        number = table.instance + 1
        contents.add_receiver(
            dataclasses.replace(table, stamps=table.stamps - wait),
            _fixes(table, accuracy),
            log.offset(f"GPS{number}_POS_", f"GPS_POS{number}_") - imu,
            _delay(log, table),
        )
        if np.any(table.get("Yaw", default=0) > 0):
            contents.others.append((table, "the heading of two antennas"))


def _primary_core(log: Log, *names: str) -> Track | None:
    """Return columns of the filter's state, from whichever of its cores was in use at the time."""
    if not (cores := log.all(*_FILTERS)):
        return None
    if status := log.all(cores[0].kind.replace("1", "4")):
        cores = [c.rows(status[0].at(c.stamps).get("PI", default=0) == c.instance) for c in cores]
    else:
        cores = cores[:1]
    stamps = np.concatenate([core.stamps for core in cores])
    order = np.argsort(stamps, kind="stable")
    return stamps[order], np.vstack([core.stack(*names) for core in cores])[order]


def _track(log: Log, kind: str, *names: str) -> Track | None:
    return next(((table.stamps, table.stack(*names)) for table in log.all(kind)), None)


def _unrounded(place: Track, position: Track) -> Track:
    """Refine places by the local position, since their rounding would count as rough motion."""
    stamps, geodetic = place[0], place[1].copy()
    degrees = position[1][nearest(position[0], stamps), :2] / _DEGREE
    degrees[:, 1] /= np.cos(np.radians(geodetic[:, 0] - degrees[:, 0] / 2))
    origins = geodetic[:, :2] - degrees
    if (known := np.isfinite(origins).all(axis=1)).any():
        rounding = origins - np.median(origins[known], axis=0)
        geodetic[:, :2] -= np.where(np.abs(rounding) < 2 * _RESOLUTION, rounding, 0.0)
    return stamps, geodetic


def _estimate(contents: Contents, imu: Array) -> None:
    log, angles = contents.log, ("Roll", "Pitch", "Yaw")
    if attitude := _track(log, "ATT", *angles) or _primary_core(log, *angles):
        # The angles are the airframe's, from which the IMU is turned by the trim.
        trim = rotations.from_euler(log.offset("AHRS_TRIM_") * (1, 1, 0))
        airframe = rotations.from_euler(np.radians(attitude[1]))
        attitude = attitude[0], rotations.multiply(airframe, trim)
    position = _primary_core(log, "PN", "PE", "PD")
    if place := _track(log, "POS", "Lat", "Lng", "Alt"):
        place[1][~place[1][:, :2].any(axis=1)] = np.nan
        place = _unrounded(place, position) if position and len(position[0]) else place
    contents.set_estimate(attitude, place, position, imu)


def _ended_on_the_ground(log: Log) -> bool:
    events = [i for table in log.all("EV") for i in table.get("Id") if i in (_ARMED, _DISARMED)]
    return events[-1:] == [_DISARMED]


def read(path: Path) -> Contents:
    log = dataflash.read(path, (*_KINDS, *_OTHERS))
    if path.stat().st_size % _BLOCK == 0 and _ended_on_the_ground(log):
        log.is_cut = False  # the autopilot itself stops at the end of a block, and not of a record
    contents = Contents(log, _FASTER)
    imu = _imus(contents)
    _compasses(contents)
    _barometers(contents)
    _receivers(contents, imu)
    _estimate(contents, imu)
    contents.others += [(t, _OTHERS[t.kind]) for t in log.tables if t.kind in _OTHERS]
    return contents

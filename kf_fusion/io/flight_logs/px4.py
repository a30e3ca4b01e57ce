"""What the topics of PX4 mean, from the first firmware that wrote ULog on."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kf_fusion.io.flight_logs import ulog
from kf_fusion.io.flight_logs.contents import FIX_3D, GAUSS, Contents, Fixes, Track
from kf_fusion.io.flight_logs.tables import Log, Table, nanoseconds
from kf_fusion.jit.kernels import Array

_SELECTED_RECEIVER = ("vehicle_gps_position", "vehicle_gnss")
_EACH_RECEIVER = ("sensor_gps", "sensor_gnss")
_KINDS = (
    *("sensor_combined", "sensor_selection", "vehicle_imu", "sensor_gyro"),
    *("vehicle_magnetometer", "sensor_mag", "vehicle_air_data", "sensor_baro"),
    *("vehicle_attitude", "vehicle_local_position", "vehicle_global_position"),
    *_SELECTED_RECEIVER,
    *_EACH_RECEIVER,
)
_OTHERS = {
    "airspeed": "an airspeed sensor",
    "att_pos_mocap": "motion capture",
    "distance_sensor": "a rangefinder",
    "optical_flow": "optical flow",
    "sensor_gnss_relative": "the baseline of two antennas",
    "sensor_optical_flow": "optical flow",
    "vehicle_mocap_odometry": "motion capture",
    "vehicle_vision_position": "visual odometry",
    "vehicle_visual_odometry": "visual odometry",
    "wheel_encoders": "wheel encoders",
}
_FASTER = "SDLOG_PROFILE sets whether and how fast it is logged"
_DEFAULT_DELAY = 110.0  # ms, as PX4 takes it
_NO_COMPASS = 5  # as EKF2_MAG_TYPE
_EXTRAPOLATED = 8  # as a fix_type
_NO_SAMPLE = 2**31 - 1  # as a relative stamp
_LONGEST_WAIT = 10**9  # ns from a sample until it is published
_HECTOPASCALS = 2000.0  # no pressure in air is lower in Pa, or higher in the hPa of before 1.13
_SEA_LEVEL, _SCALE_HEIGHT, _EXPONENT = 1013.25, 44330.8, 5.25588  # hPa, m; the standard atmosphere
_RADIUS = 6371000.0  # m, of the sphere that the local position is a map of


def _vector(table: Table, *names: str, size: int = 3) -> Array:
    return np.column_stack([table.get(*(f"{name}[{i}]" for name in names)) for i in range(size)])


def _as_sampled(table: Table) -> Table:
    """Stamp rows with the time of their measurement, where the log has one."""
    sampled = nanoseconds(table.get("timestamp_sample", default=0))
    is_set = (sampled > 0) & (np.abs(table.stamps - sampled) < _LONGEST_WAIT)
    return dataclasses.replace(table, stamps=np.where(is_set, sampled, table.stamps))


def _within_combined(log: Log, sensor: str, column: str) -> list[Table]:
    """Return a slower sensor's own samples, which `sensor_combined` repeated until 1.7."""
    found = []
    for table in log.all("sensor_combined")[:1]:
        relative = table.get(f"{sensor}_timestamp_relative", default=0)
        own = table.get(f"{sensor}_timestamp", f"{sensor}_timestamp[0]")
        stamps = nanoseconds(np.where(np.isnan(own), table.get("timestamp") + relative, own))
        if table.has(column, f"{column}[0]") and (relative != _NO_SAMPLE).any():
            found.append(dataclasses.replace(table, stamps=stamps).rows(relative != _NO_SAMPLE))
    return found


def _spares(log: Log, selected: Sequence[Table], *kinds: str) -> list[Table]:
    """Return a driver's instances but for the selected ones, which other topics give faster."""
    tables = log.all(*kinds)
    if not selected:
        return tables
    devices = {
        int(device)
        for table in (*selected, *log.all("sensor_selection"))
        for name in table.columns
        if name.endswith("device_id")
        for device in np.unique(table.columns[name])
        if device
    }
    spares = [t for t in tables if t.get("device_id", "gyro_device_id")[-1] not in devices]
    return spares if len(spares) < len(tables) else tables[len(selected) :]


def _imus(contents: Contents) -> None:
    log = contents.log
    for table in (selected := log.all("sensor_combined")[:1]):
        rate = _vector(table, "gyro_rad", "gyro_rad_s")
        contents.add_imu(table, rate, _vector(table, "accelerometer_m_s2"))
    for table in map(_as_sampled, _spares(log, selected, "vehicle_imu")):
        rate, force = (
            _vector(table, name) / (table.get(f"{name}_dt", "dt")[:, None] * 1e-6)
            for name in ("delta_angle", "delta_velocity")
        )
        contents.add_imu(table, rate, force)
    if not log.all("vehicle_imu"):
        contents.others += [
            (t, "an uncalibrated IMU") for t in _spares(log, selected, "sensor_gyro")
        ]


def _compasses(contents: Contents) -> None:
    log = contents.log
    selected = log.all("vehicle_magnetometer") or _within_combined(
        log, "magnetometer", "magnetometer_ga"
    )
    contents.declination = float(np.radians(log.parameter("EKF2_MAG_DECL", "ATT_MAG_DECL")))
    enabled = log.parameter("EKF2_MAG_TYPE") != _NO_COMPASS
    for table in map(_as_sampled, selected):
        contents.add_compass(table, _vector(table, "magnetometer_ga") * GAUSS, enabled=enabled)
    contents.others += [
        (t, "an uncalibrated compass") for t in _spares(log, selected, "sensor_mag")
    ]


def _barometers(contents: Contents) -> None:
    log = contents.log
    selected = log.all("vehicle_air_data") or _within_combined(log, "baro", "baro_alt_meter")
    for table in map(_as_sampled, [*selected, *_spares(log, selected, "sensor_baro")]):
        pressure = table.get("baro_pressure_pa", "pressure")
        if not table.has("baro_pressure_pa", "pressure"):
            height = table.get("baro_alt_meter", "baro_alt_meter[0]")
            sea_level = log.parameter("SENS_BARO_QNH", default=_SEA_LEVEL)
            pressure = sea_level * (1 - height / _SCALE_HEIGHT) ** _EXPONENT
        contents.add_barometer(table, np.where(pressure < _HECTOPASCALS, 100, 1) * pressure)


def _fixes(table: Table) -> Fixes:
    if table.has("lat"):  # integers, until 1.14
        place = table.stack("lat", "lon", "alt") * (1e-7, 1e-7, 1e-3)
        height = table.get("alt_ellipsoid") * 1e-3
    else:
        names = (("latitude", "deg"), ("longitude", "deg"), ("altitude_msl", "m"))
        place = np.column_stack([table.get(f"{name}_{unit}", name) for name, unit in names])
        height = table.get("altitude_ellipsoid_m", "altitude_ellipsoid")
    place[:, 2] = np.where(np.isnan(place[:, 2]), height, place[:, 2])
    axes = ("north", "east", "down")
    velocity = np.column_stack([table.get(f"vel_{axis[0]}_m_s", f"vel_{axis}") for axis in axes])
    velocity[table.get("vel_ned_valid") == 0] = np.nan
    speed_stddev = table.get("s_variance_m_s", "speed_accuracy")  # no variance, despite its name
    kind = table.get("fix_type", default=FIX_3D)
    usable = (kind >= FIX_3D) & (kind != _EXTRAPOLATED)
    return Fixes(usable, place, height, table.stack("eph", "epv"), velocity, speed_stddev)


def _receivers(contents: Contents, imu: Array) -> None:
    log = contents.log
    selected = log.all(*_SELECTED_RECEIVER)
    for table in [*selected, *_spares(log, selected, *_EACH_RECEIVER)]:
        columns = {name.removeprefix("receiver."): c for name, c in table.columns.items()}
        table = dataclasses.replace(table, columns=columns)
        slots = [f"SENS_{name}{i}_" for name in ("GPS", "GNSS") for i in (0, 1)]
        own = [s for s in slots if log.parameter(f"{s}ID") == table.get("device_id")[-1] != 0]
        own = own or slots[min(table.instance, 1) :: 2]
        antenna = log.offset("EKF2_GPS_POS_", *(f"{slot}OFF" for slot in own))
        delay = log.parameter("EKF2_GPS_DELAY", *(f"{s}DELAY" for s in own), default=_DEFAULT_DELAY)
        contents.add_receiver(table, _fixes(table), antenna - imu, delay / 1000)
        if np.any(np.abs(table.get("heading")) > 0):
            contents.others.append((table, "the heading of two antennas"))


def _unprojected(local: Table) -> Track:
    """Return the places of local positions, which lie on an azimuthal equidistant map."""
    north, east = local.get("x") / _RADIUS, local.get("y") / _RADIUS
    distance, latitude = np.hypot(north, east), np.radians(local.get("ref_lat"))
    north, east, up = (
        north * np.sinc(distance / np.pi),
        east * np.sinc(distance / np.pi),
        np.cos(distance),
    )
    polar = up * np.sin(latitude) + north * np.cos(latitude)
    turn = np.arctan2(east, up * np.cos(latitude) - north * np.sin(latitude))
    longitude, height = (
        local.get("ref_lon") + np.degrees(turn),
        local.get("ref_alt") - local.get("z"),
    )
    place = np.column_stack([np.degrees(np.arcsin(polar)), longitude, height])
    is_placed = (local.get("xy_global") != 0) & (local.get("xy_valid") != 0) & (latitude != 0)
    return local.stamps, np.where(is_placed[:, None], place, np.nan)


def _estimate(contents: Contents, imu: Array) -> None:
    log = contents.log
    attitude = place = position = None
    for table in map(_as_sampled, log.all("vehicle_attitude")[:1]):
        q = _vector(table, "q", size=4)[:, [1, 2, 3, 0]]
        attitude = table.stamps, q / np.linalg.norm(q, axis=1, keepdims=True)
    for table in map(_as_sampled, log.all("vehicle_global_position")[:1]):
        place = table.stamps, table.stack("lat", "lon", "alt")
    for table in map(_as_sampled, log.all("vehicle_local_position")[:1]):  # which is logged faster
        position, unprojected = (table.stamps, table.stack("x", "y", "z")), _unprojected(table)
        place = unprojected if np.isfinite(unprojected[1]).any() else place
    contents.set_estimate(attitude, place, position, imu)


def read(path: Path) -> Contents:
    log = ulog.read(path, (*_KINDS, *_OTHERS))
    contents, imu = Contents(log, _FASTER), log.offset("EKF2_IMU_POS_")
    _imus(contents)
    _compasses(contents)
    _barometers(contents)
    _receivers(contents, imu)
    _estimate(contents, imu)
    contents.others += [(t, _OTHERS[t.kind]) for t in log.tables if t.kind in _OTHERS]
    return contents

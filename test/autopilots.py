"""Small flight logs, written as the autopilots of several years wrote theirs."""

import struct
from typing import NamedTuple

import numpy as np
from helpers import drive

from kf_fusion import geodesy, rotations
from kf_fusion.fusion.samples import of_role
from kf_fusion.sources.registry import Role

FLIP = np.array([1.0, -1.0, -1.0])
BOOT = 60_000_000  # µs before a log starts
GEOID = 48.0  # m above the ellipsoid
_ULOG_TYPES = {"f4": "float", "f8": "double", "u1": "uint8_t", "i4": "int32_t", "u8": "uint64_t"}
_DATAFLASH_TYPES = {
    **{letter: (letter, 1) for letter in "bBhHiIfQ"},
    **{"c": ("h", 100), "C": ("H", 100), "e": ("i", 100), "E": ("I", 100), "L": ("i", 1e7)},
    **{"N": ("16s", None), "Z": ("64s", None)},
}


def ulog(topics, parameters=None):
    """Return a ULog. Each topic, perhaps named `topic 1`, is its stamps in µs and its columns."""

    def record(kind, body):
        return struct.pack("<Hc", len(body), kind) + body

    head, subscriptions, data = [], [], []
    for name, value in (parameters or {}).items():
        key = f"float {name}".encode()
        head.append(record(b"P", bytes([len(key)]) + key + struct.pack("<f", value)))
    for number, (label, (stamps, columns)) in enumerate(topics.items()):
        name, _, instance = label.partition(" ")
        fields = "".join(
            f"{_ULOG_TYPES[c.dtype.str[1:]]}{list(c.shape[1:]) or ''} {field};"
            for field, c in columns.items()
        )
        head.append(record(b"F", f"{name}:uint64_t timestamp;{fields}".encode()))
        which = struct.pack("<BH", int(instance or 0), number)
        subscriptions.append(record(b"A", which + name.encode()))
        for row, stamp in enumerate(stamps):
            values = b"".join(column[row].tobytes() for column in columns.values())
            data.append((stamp, record(b"D", struct.pack("<HQ", number, stamp) + values)))
    ordered = (each for _, each in sorted(data, key=lambda pair: pair[0]))
    return b"".join([b"ULog\x01\x12\x35\x01", bytes(8), *head, *subscriptions, *ordered])


def dataflash(messages, parameters=None, firmware="ArduCopter V4.5.7 (2a3dc4b7)"):
    """Return a DataFlash log. Each message is a name, times in µs, a format, and its columns."""

    def describe(number, size, name, letters, columns):
        texts = (text.encode() for text in (name, letters, ",".join(columns)))
        return b"\xa3\x95\x80" + struct.pack("BB4s16s64s", number, size, *texts)

    parameters = parameters or {}
    settings = {"Name": list(parameters), "Value": list(parameters.values())}
    opening = [
        ("MSG", [0], "Z", {"Message": [firmware]}),
        ("PARM", [0] * len(parameters), "Nf", settings),
    ]
    head = [describe(128, 89, "FMT", "BBnNZ", ["Type", "Length", "Name", "Format", "Columns"])]
    numbers, data = {}, []
    for name, times, letters, columns in [*opening, *messages]:
        codes, scales = zip(*(_DATAFLASH_TYPES[letter] for letter in letters), strict=True)
        layout = struct.Struct("<3s" + "".join(codes))
        if name not in numbers:
            numbers[name] = len(numbers) + 1
            head.append(describe(numbers[name], layout.size, name, letters, columns))
        cells = [
            np.char.encode(np.array(c, str))
            if scale is None
            else np.broadcast_to(c if code == "f" else np.rint(c * scale).astype(int), len(times))
            for c, code, scale in zip(columns.values(), codes, scales, strict=True)
        ]
        start = bytes([0xA3, 0x95, numbers[name]])
        data += [(time, layout.pack(start, *row)) for time, *row in zip(times, *cells, strict=True)]
    return b"".join([*head, *(each for _, each in sorted(data, key=lambda pair: pair[0]))])


class Flight(NamedTuple):
    """A simulated run in an autopilot's axes. Each sensor has µs since boot, and its readings."""

    imu: tuple
    mag: tuple  # gauss
    baro: tuple
    gps: tuple  # then the place above sea level, and the velocity
    truth: tuple  # then the attitude, the place, and the local position


def since_boot(simulation, stamps):
    return (stamps - simulation.stamps[0]) // 1000 + BOOT


def flight(simulation=None):
    s = simulation or drive()
    imu, mag, fixes, velocity = (
        of_role(s.samples, role) for role in (Role.IMU, Role.MAG, Role.GNSS, Role.GNSS_VELOCITY)
    )
    field = mag.values[:, :3] * FLIP * 0.5 / np.linalg.norm(mag.values[0, :3])
    times, position = since_boot(s, s.stamps[::5]), s.position[::5]
    turned = rotations.multiply((0.5**0.5, 0.5**0.5, 0, 0), s.orientation[::5])
    return Flight(
        (since_boot(s, imu.stamps), imu.values[:, :3] * FLIP, imu.values[:, 3:6] * FLIP),
        (since_boot(s, mag.stamps), field),
        (times, 101325 * (1 - (400 + position[:, 2]) / 44330.8) ** 5.25588),
        (
            since_boot(s, fixes.stamps),
            fixes.values[:, :3] - (0, 0, GEOID),
            geodesy.enu_to_ned(velocity.values[:, :3]),
        ),
        (
            times,
            rotations.multiply(turned, (1, 0, 0, 0)),
            geodesy.enu_to_geodetic(position, s.origin) - (0, 0, GEOID),
            geodesy.enu_to_ned(position),
        ),
    )


def named(names, values):
    return dict(zip(names.split(), np.transpose(values), strict=True))


def px4(year, f=None):
    """Return the topics of a flight, as PX4 logged them in 2016, 2020, 2025 or 2026."""
    f = f or flight()
    (times, rate, force), (fix_times, place, velocity) = f.imu, f.gps
    imu = {"gyro_rad": np.float32(rate), "accelerometer_m_s2": np.float32(force)}
    topics, ones = {"sensor_combined": (times, imu)}, np.ones(len(fix_times), np.float32)
    if year == 2016:
        height = 44330.8 * (1 - (f.baro[1] / 101325) ** (1 / 5.25588))
        for sensor, column, (own, values) in (
            ("magnetometer", "magnetometer_ga", f.mag),
            ("baro", "baro_alt_meter", (f.baro[0], height)),
        ):
            last = np.searchsorted(own, times, "right") - 1
            relative = np.where(last < 0, 2**31 - 1, own[last] - times)
            imu[f"{sensor}_timestamp_relative"] = np.int32(relative)
            imu[column] = np.float32(values[last])
    else:
        topics["vehicle_magnetometer"] = f.mag[0], {"magnetometer_ga": np.float32(f.mag[1])}
        air = {"timestamp_sample": np.uint64(f.baro[0]), "baro_pressure_pa": np.float32(f.baro[1])}
        topics["vehicle_air_data"] = f.baro[0] + 20_000, air
    heights = np.column_stack([place, place[:, 2] + GEOID])
    gps = {"fix_type": np.uint8(3 * ones), "eph": 1.5 * ones, "epv": 3 * ones}
    if year == 2026:
        gps |= named("latitude longitude altitude_msl altitude_ellipsoid", heights)
        gps |= named("vel_north vel_east vel_down", velocity) | {"speed_accuracy": 0.1 * ones}
        topics["vehicle_gnss"] = fix_times, {f"receiver.{name}": c for name, c in gps.items()}
    else:
        if year == 2025:
            gps |= named("latitude_deg longitude_deg altitude_msl_m altitude_ellipsoid_m", heights)
            gps["timestamp_sample"] = np.uint64(0 * ones)
        else:
            gps |= named("lat lon alt alt_ellipsoid", np.int32(heights * (1e7, 1e7, 1e3, 1e3)))
        gps |= named("vel_n_m_s vel_e_m_s vel_d_m_s", velocity) | {"s_variance_m_s": 0.1 * ones}
        topics["vehicle_gps_position"] = fix_times, gps
    times, q, place, _ = f.truth
    north, east = np.radians(place[:, :2] - place[0, :2]).T * 6371000.0
    position = np.column_stack([north, east * np.cos(np.radians(place[:, 0])), -place[:, 2]])
    reference = np.tile((*place[0, :2], 0.0), (len(times), 1))
    local = named("x y z", position) | named("ref_lat ref_lon ref_alt", reference)
    topics["vehicle_attitude"] = times, {"q": np.float32(q[:, [3, 0, 1, 2]])}
    return topics | {"vehicle_local_position": (times, local)}


def ardupilot(year, f=None, instance=0):
    """Return the messages of a flight, as ArduPilot logged them in 2014, 2018, 2024 or 2025."""
    f = f or flight()

    def message(name, times, letters, columns):
        if year >= 2024:
            return name, times, f"QB{letters}", {"TimeUS": times, "I": instance, **columns}
        name = f"{name[:3]}{instance + 1}" if instance else name
        if year == 2018:
            return name, times, f"Q{letters}", {"TimeUS": times, **columns}
        if name.startswith("GPS"):
            week = {"TimeMS": times // 1000 + 300_000_000, "Week": 1800}
            return name, times, f"IH{letters}I", {**week, **columns, "T": times // 1000}
        return name, times, f"I{letters}", {"TimeMS": times // 1000, **columns}

    fix_times, place, (north, east, down) = *f.gps[:2], f.gps[2].T
    course = np.degrees(np.arctan2(east, north)) % 360
    gps = {"Status": 3, **named("Lat Lng Alt", place), "Spd": np.hypot(north, east)}
    logged = fix_times + 40_000 * (year > 2014)
    readings = named("GyrX GyrY GyrZ AccX AccY AccZ", np.hstack(f.imu[1:]))
    messages = [
        message("IMU", f.imu[0], "ffffff", readings),
        message("MAG", f.mag[0], "hhh", named("MagX MagY MagZ", f.mag[1] * 1000)),
        message("BARO", f.baro[0], "f", {"Press": f.baro[1]}),
        message("GPS", logged, "BLLefff", {**gps, "GCrs": course, "VZ": down}),
    ]
    if year > 2014:
        heights = {2024: {"Und": -GEOID}, 2025: {"AEl": place[:, 2] + GEOID}}.get(year, {})
        accuracy = {"HAcc": 1.5, "VAcc": 3, "SAcc": 0.1, "VV": 1, "SMS": fix_times // 1000}
        messages.append(message("GPA", logged, "CCCBI" + "f" * len(heights), accuracy | heights))
    if instance == 0:
        times, q, place, position = f.truth
        angles = named("Roll Pitch Yaw", np.degrees(rotations.to_euler(q)))
        state = angles | named("PN PE PD", position)
        messages.append(message("EKF1" if year == 2014 else "XKF1", times, "ffffff", state))
        if year > 2014:
            messages.append(message("ATT", times, "fff", angles))
            messages.append(message("POS", times, "LLf", named("Lat Lng Alt", place)))
    return messages

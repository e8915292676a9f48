"""Made-up files of any length in each format, on one circular orbit whose states are known."""

import math
from datetime import UTC, datetime, timedelta

from skyledger.schemas import Sensor
from skyledger.schemas.formats.files import read_catalogs, read_observations

START = datetime(2023, 5, 17, 6, tzinfo=UTC)
SITE = {"site": Sensor("radar", 40.0, 5.0, 100.0, refraction=True)}
RADIUS_KM = 26_000.0
RATE_RAD_S = math.sqrt(398600.4418 / RADIUS_KM**3)


def saved(folder, content, name="file"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


def observed(folder, content, sensors=SITE, given=None):
    """The observations, and the reasons of the rejects."""
    reading = read_observations([saved(folder, content)], sensors, given)
    return [one for _, frame in reading.items for one in frame.observations], list(map(str, reading.rejects))


def loaded(folder, content, near_s=(), name="file"):
    reading = read_catalogs([saved(folder, content, name)], [at(seconds) for seconds in near_s])
    return [entry for _, entry in reading.items], list(map(str, reading.rejects))


def at(seconds):
    return START + timedelta(seconds=seconds)


def iso(seconds):
    return f"{at(seconds):%Y-%m-%dT%H:%M:%S.%f}"


def state(seconds, faster_km_s=0.0):
    cosine, sine = math.cos(RATE_RAD_S * seconds), math.sin(RATE_RAD_S * seconds)
    speed_km_s = RATE_RAD_S * RADIUS_KM + faster_km_s
    position = [RADIUS_KM * cosine, 0.6 * RADIUS_KM * sine, 0.8 * RADIUS_KM * sine]
    return [*position, -speed_km_s * sine, 0.6 * speed_km_s * cosine, 0.8 * speed_km_s * cosine]


def _numbers(values):
    return " ".join(f"{value:.9f}" for value in values)


def oem_segment(times_s, faster_km_s=0.0, more=""):
    return (
        f"META_START\nOBJECT_ID = 70001\nCENTER_NAME = EARTH\nREF_FRAME = GCRF\nTIME_SYSTEM = UTC\n{more}META_STOP\n"
        + "".join(f"{iso(seconds)} {_numbers(state(seconds, faster_km_s))}\n" for seconds in times_s)
    )


def oem(count):
    return f"CCSDS_OEM_VERS = 2.0\nCREATION_DATE = {iso(0)}\n" + oem_segment(range(0, 300 * count, 300))


def sp3(count, velocities=False):
    """Its clock is GPS time, 18 s ahead."""
    lines = [f"#d{'V' if velocities else 'P'}2023  5 17  6  0 18.00000000 {count:7d} ORBIT IGS20 FIT TEST"]
    lines += ["+    1   E07", "%c M  cc GPS ccc cccc", "%c cc cc ccc ccc cccc", "/* made up"]
    for seconds in range(0, 300 * count, 300):
        time, numbers = at(seconds + 18), state(seconds)
        lines.append(f"*  {time.year} {time.month:2} {time.day:2} {time.hour:2} {time.minute:2} {time.second:11.8f}")
        lines.append("PE07" + "".join(f"{value:14.6f}" for value in numbers[:3]) + " 999999.999999")
        lines += ["VE07" + "".join(f"{value * 1e4:14.6f}" for value in numbers[3:])] * velocities
    return "\n".join([*lines, "EOF\n"])


def cpf(count):
    lines = [
        "H1 CPF 2 TST 2023 5 17 6 137 1 ball",
        "H2 2304502 1234 70001 2023 5 17 6 0 0 2023 5 18 6 0 0 300 1 1 2 0 0 1",
    ]
    for seconds in range(0, 300 * count, 300):
        days, of_day_s = divmod(seconds + 6 * 3600, 86400)
        lines.append(f"10 0 {60081 + days} {of_day_s}.0 0 " + " ".join(f"{km * 1e3:.3f}" for km in state(seconds)[:3]))
    return "\n".join([*lines[:2], "H9", *lines[2:], "99\n"])


def starlink(count):
    lines = ["created:2023-05-17 06:00:00 UTC", "ephemeris_start:2023-05-17 06:00:00 UTC step_size:300", "UVW"]
    for step in range(count):
        lower = [(step + 1) * (1e-4 if row < 3 else 1e-10) * (row == k) for row in range(6) for k in range(row + 1)]
        lines.append(f"{at(300 * step):%Y%j%H%M%S}.000 {_numbers(state(300 * step))}")
        lines += [" ".join(f"{value:.4e}" for value in lower[start : start + 7]) for start in (0, 7, 14)]
    return "\n".join(lines) + "\n"


def crd(count):
    """Its session starts ten seconds before midnight."""
    lines = ["H1 CRD 2 2023 5 18 1", "H2 site 9999 1 1 4 NET", "H3 ball 2304502 1234 70001 0 1 1"]
    lines += ["H4 1 2023 5 17 23 59 50 2023 5 18 0 30 0 0 0 0 0 1 0 2 0", "C0 0 532.0 std", "20 86390 1000 280 50 0"]
    lines += [f"11 {(86395 + 10 * step) % 86400}.25 0.040000000000 std 2 10 50 30 0 0 0 1 0 0" for step in range(count)]
    return "\n".join([*lines, "H8", "H9\n"])


def ades_psv(count):
    head = "# version=2022\n# observatory\n! mpcCode site\ntrkSub|mode|stn|obsTime|ra|dec|rmsRA|rmsDec|rmsTime|mag\n"
    return head + "".join(f"t1|CCD|site|{iso(step)}Z|210.5|-12.25|1.8|3.6|0.02|9.5\n" for step in range(count))


def ades_xml(count):
    names, *rows = (line.split("|") for line in ades_psv(count).splitlines()[3:])
    records = ("".join(f"<{name}>{cell}</{name}>" for name, cell in zip(names, row, strict=True)) for row in rows)
    body = "".join(f"<optical>{record}</optical>\n" for record in records)
    return f'<?xml version="1.0"?>\n<ades version="2022"><obsBlock><obsData>\n{body}</obsData></obsBlock></ades>\n'


def tdm(metadata, *records):
    """One segment. A record is a keyword, seconds from the start, and a value."""
    keys = {"TIME_SYSTEM": "UTC", "PARTICIPANT_1": "site", "PARTICIPANT_2": "craft", "PATH": "1,2,1"} | metadata
    return (
        "CCSDS_TDM_VERS = 2.0\nMETA_START\n"
        + "".join(f"{key} = {value}\n" for key, value in keys.items())
        + "META_STOP\nDATA_START\n"
        + "".join(f"{key} = {iso(seconds)} {value}\n" for key, seconds, value in records)
        + "DATA_STOP\n"
    )


def tdm_frequencies(count):
    keys = {"FREQ_OFFSET": 2e9, "RANGE_MODULUS": 0, "RECEIVE_DELAY_1": 0.0, "TIMETAG_REF": "TRANSMIT"}
    values = ("TRANSMIT_FREQ_1", 2e9), ("TRANSMIT_FREQ_RATE_1", 0.5), ("RECEIVE_FREQ_1", -2e4), ("RANGE", 900.5)
    return tdm(keys, *((key, step, value) for step in range(count) for key, value in values))


def spaced_table(count):
    rows = (f"{at(step):%d/%m/%Y %H:%M:%S} 14 02 00.0 -12 15 00 9.5\n" for step in range(count))
    return "# Time (UTC) RA (J2000) Dec (J2000) mag\n" + "".join(rows)


CATALOG_MAKERS = {make.__name__: make for make in (oem, sp3, cpf, starlink)}
MAKERS = CATALOG_MAKERS | {make.__name__: make for make in (crd, ades_psv, ades_xml, tdm_frequencies, spaced_table)}

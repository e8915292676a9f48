"""CelesTrak's files that hold no orbits: space weather, and the SATCAT."""

from datetime import date, timedelta

import numpy as np
import pytest
from helpers import EPOCH

from skyledger.processors.tracker import Tracker
from skyledger.schemas import CatalogEntry, InputError, MeanElements, Settings, StateVector
from skyledger.schemas.formats.files import read_catalogs
from skyledger.schemas.formats.orbit_writers import tle_lines
from skyledger.schemas.formats.space_weather import read_space_weather
from skyledger.schemas.settings import OrbitSettings


def weather_csv(path, flux, ap):
    header = ",".join(["DATE", "BSRN", *(f"AP{k}" for k in range(1, 9)), "F10.7_OBS", "F10.7_OBS_CENTER81"])
    days = (f"{EPOCH.date() + timedelta(k)},2570,{f'{ap},' * 8}{flux},{flux}" for k in range(-3, 4))
    path.write_text("\n".join([header, *days]))
    return path


def test_both_layouts_of_space_weather_are_read(tmp_path):
    line = f"2022 01 22 2570 18{' 20' * 8} 160{'   7' * 8}   7 0.4 2  22  94.3 0 103.0 100.0  97.3  97.3 101.0"
    (tmp_path / "sw.txt").write_text(f"DATATYPE CssiSpaceWeather\nBEGIN OBSERVED\n{line}\nEND OBSERVED\n")
    from_csv = read_space_weather(weather_csv(tmp_path / "sw.csv", 97.3, 7))[date(2022, 1, 22)]
    assert read_space_weather(tmp_path / "sw.txt") == {date(2022, 1, 22): from_csv}
    with pytest.raises(InputError, match=r"line 2: F10\.7 or ap is out of range"):
        read_space_weather(weather_csv(tmp_path / "sw.csv", 9, 7))


def test_a_forecast_storm_brings_a_low_object_early(tmp_path):
    def position_km(ap):
        weather = OrbitSettings(space_weather=str(weather_csv(tmp_path / "sw.csv", 110, ap)))
        tracker = Tracker({}, Settings(orbits=weather))
        tracker.catalog.touch_sensor("s").last_frame_s = (EPOCH - EPOCH.replace(2000, 1, 1, 12)).total_seconds()
        tracker.load([CatalogEntry(track_id="1", state=StateVector(EPOCH, (6780, 0, 0), (0, 5.42, 5.42)))])
        (found,) = tracker.predict(EPOCH + timedelta(1))
        return np.array(found.position_km), np.array(found.velocity_km_s) / 7.67

    (calm_km, forward), (storm_km, _) = position_km(4), position_km(200)
    assert 5 < (storm_km - calm_km) @ forward < 100


def test_a_satcat_gives_names_and_sizes_to_the_other_files_entries(tmp_path):
    lines = tle_lines(77, "", MeanElements(EPOCH, 15.0, 0.001, 50.0, 0.0, 0.0, 0.0)).splitlines()[1:]
    (tmp_path / "a.tle").write_text("\n".join(lines))
    (tmp_path / "satcat.csv").write_text("OBJECT_NAME,NORAD_CAT_ID,RCS\nSOME DEB,77,0.02\nOTHER,78,\n")
    ((_, entry),) = read_catalogs([tmp_path / "satcat.csv", tmp_path / "a.tle"]).items
    assert (entry.track_id, entry.name, entry.rcs_m2) == ("77", "SOME DEB", 0.02)

"""Rutten et al., Figure 1: the admissible region of Optus C1, seen from Edinburgh, South Australia."""

import math
from datetime import timedelta
from typing import Any

import numpy as np

from ..processors.astro.constants import EARTH_RADIUS_KM, EARTH_RATE_RAD_S
from ..processors.astro.elements import EX, EY, MEAN_MOTION, from_cartesian, semi_major_axis_km
from ..processors.initiation.admissible_region import Constraints, admissible, constraints_of, mixture_cells, states_at
from ..processors.kernels.arrays import Array
from ..processors.sensors import sightlines as s
from ..processors.sensors.scans import scans_of
from ..schemas import Sensor, Sigma
from ..schemas.settings import InitiationSettings
from .results import Figure, Result
from .rutten import EPOCH, SLOT_RAD, TELESCOPE, cone_about
from .sky import Sky

RUNS = 1
_NEAR_GEO = Constraints(42_150.0, 42_200.0, 1e-3, 0.0)


def run(runs: int = RUNS) -> Result:
    # Optus C1 is kept on station at 156 degrees east, which is all that this needs of its orbit.
    sets = np.array([[EARTH_RATE_RAD_S, 3e-4, math.radians(0.03), 0.0, 0.0, SLOT_RAD, 0.0]])
    sky, when = Sky(["Optus C1"], sets, EPOCH, np.random.default_rng(0)), EPOCH + timedelta(hours=5, minutes=45)
    exact = Sigma(ra_deg=1e-9, dec_deg=1e-9, ra_rate_deg_s=1e-12, dec_rate_deg_s=1e-12)
    sensor = Sensor("optical", TELESCOPE.latitude_deg, TELESCOPE.longitude_deg, TELESCOPE.height_m, 1.0, 0.0, exact)
    fields = "ra_deg", "dec_deg", "ra_rate_deg_s", "dec_rate_deg_s"
    (scan,) = scans_of(sky.look("telescope", sensor, when, cone_about(sky, when, 1.0), fields), sensor)
    line = s.sightlines_of(scan.observed, scan.members)[0]
    relative = (sky.states(when)[0] - line[s.ORIGIN_KM : s.DIRECTION]).reshape(2, 3)
    true_km, true_km_s = relative @ line[s.DIRECTION : s.TURNING_RAD_S]

    settings = InitiationSettings()
    cells = mixture_cells(line, constraints_of(settings), (0.0, math.inf), settings.max_components)
    ranges_km, rates_km_s = true_km + np.linspace(-25, 25, 400), true_km_s + np.linspace(-0.005, 0.005, 400)
    inside = admissible(line, ranges_km, rates_km_s, _NEAR_GEO)
    filled = np.argwhere(inside)
    figures = [
        Figure("true range, km", round(true_km, 1)),
        Figure(
            "near-GEO region: range from, to, km", ranges_km[[filled[:, 0].min(), filled[:, 0].max()]].round(1).tolist()
        ),
        Figure(
            "range rate from, to, m/s", (1000 * rates_km_s[[filled[:, 1].min(), filled[:, 1].max()]]).round(2).tolist()
        ),
        Figure("the truth is inside it (1 for yes)", int(inside[200, 200]), 1),
        Figure("components in the default region", len(cells)),
    ]

    def contours(
        axes: Any, across_km: Array, up_km_s: Array, axes_km: list[float], eccentricities: list[float]
    ) -> None:
        range_km, rate_km_s = np.meshgrid(across_km, up_km_s)
        elements = from_cartesian(states_at(line, range_km.ravel(), rate_km_s.ravel())).T.reshape(6, *range_km.shape)
        axes.contour(range_km, rate_km_s, semi_major_axis_km(elements[MEAN_MOTION]), axes_km, colors="C0")
        axes.contour(range_km, rate_km_s, np.hypot(elements[EX], elements[EY]), eccentricities, colors="C3")
        axes.plot(true_km, true_km_s, "kx")
        axes.set(xlabel="range, km", ylabel="range rate, km/s")

    def draw(page: Any) -> None:
        wide, narrow = page.subplots(1, 2)
        sizes_km = [EARTH_RADIUS_KM * radii for radii in (2, 4, 6, 10)]
        contours(wide, np.linspace(500, 52_000, 300), np.linspace(-5, 5, 300), sizes_km, [0.1, 0.3, 0.5, 0.7])
        wide.plot(cells[:, 0], cells[:, 1], ".", color="gray", markersize=3)
        wide.set_title("a = 2, 4, 6, 10 Earth radii (blue), e = 0.1 to 0.7 (red), components (grey)", fontsize=10)
        narrow.contourf(ranges_km, rates_km_s, inside.T, [0.5, 1.5], colors="lightgray")
        contours(narrow, ranges_km, rates_km_s, list(_NEAR_GEO[:2]), [_NEAR_GEO.most_eccentricity])
        narrow.set_title("a from 42,150 to 42,200 km, e under 0.001", fontsize=10)

    return Result("Rutten et al.: the constrained admissible region", figures, draw)

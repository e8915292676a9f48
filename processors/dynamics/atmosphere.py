"""Air: its density, and how it bends and delays a signal."""

import math

import numpy as np

from ..astro.constants import EARTH_RADIUS_KM
from ..astro.elements import Six, semi_major_axis_km, six
from ..kernels.arrays import Array
from ..kernels.compilation import inner, kernel

# The exponential atmosphere for mean solar activity (Wertz 1978, from CIRA-72): height in km, density in kg/m^3.
_HEIGHT_KM = np.array([0.0, 100, 120, 150, 180, 200, 250, 300, 350, 400, 450, 500, 600, 700, 800, 900, 1000])
_DENSITY_KG_M3 = np.array([
    1.225, 5.297e-7, 2.438e-8, 2.070e-9, 5.464e-10, 2.789e-10, 7.248e-11, 2.418e-11, 9.518e-12,
    3.725e-12, 1.585e-12, 6.967e-13, 1.454e-13, 3.614e-14, 1.170e-14, 5.245e-15, 3.019e-15,
])  # fmt: skip
_SCALE_HEIGHT_KM = np.append(-np.diff(_HEIGHT_KM) / np.diff(np.log(_DENSITY_KG_M3)), 268.0)


@inner
def air(height_km: float) -> tuple[float, float]:
    """Density in kg/m^3, and scale height in km."""
    band = len(_HEIGHT_KM) - 1
    while band > 0 and height_km < _HEIGHT_KM[band]:
        band -= 1
    scale_km = _SCALE_HEIGHT_KM[band]
    return _DENSITY_KG_M3[band] * math.exp((_HEIGHT_KM[band] - height_km) / scale_km), scale_km


@inner
def decay_per_area_to_mass(elements: Six) -> float:
    """The rate of mean motion, in rad/s^2, that drag gives an object of 1 m^2/kg (King-Hele, roughly)."""
    n, ex, ey, _, _, _ = elements
    a, e = semi_major_axis_km(n), min(math.sqrt(ex * ex + ey * ey), 0.99)
    density, scale_km = air(max(a * (1 - e) - EARTH_RADIUS_KM + 7, 100.0))
    near_perigee = (1 + e) ** 1.5 / math.sqrt((1 - e) * (1 + math.tau * a * e / scale_km))
    return 1500 * n * n * a * density * near_perigee


@inner
def refraction_rad(elevation_rad: float, refractivity: float) -> float:
    """How much higher an object looks than it is: Saemundsson's formula, scaled from its refractivity of 2.83e-4."""
    elevation_deg = max(math.degrees(elevation_rad), -1.0)
    arcminutes = 1.02 / math.tan(math.radians(min(elevation_deg + 10.3 / (elevation_deg + 5.11), 90.0)))
    return math.radians(arcminutes / 60) * refractivity / 2.83e-4


@inner
def range_delay_km(elevation_rad: float, refractivity: float) -> float:
    """The troposphere's zenith delay with Black and Eisner's mapping function."""
    return 7.5 * refractivity * 1.001 / math.sqrt(0.002001 + math.sin(elevation_rad) ** 2)


def surface_refractivity(height_m: float, *, radio: bool) -> float:
    """n - 1 of standard air; water vapour adds to it at radio wavelengths."""
    return 3.15e-4 * math.exp(-height_m / 7350) if radio else 2.83e-4 * math.exp(-height_m / 9600)


@kernel
def decay_units(states: Array) -> Array:
    units = np.empty(len(states))
    for i in range(len(states)):
        units[i] = decay_per_area_to_mass(six(states[i]))
    return units

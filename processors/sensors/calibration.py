"""Each sensor's biases, clock offset and noise, from the residuals of the tracks that it shares with others.

All sensors are solved together, since a track takes up what they have in common. Refits add to one set of normal
equations, a round at a time. Frames only read it, so workers do not clash over it.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from ...schemas.sensors import Sensors
from ..astro.constants import DAY_S
from ..kernels.arrays import Array, Index, Mask
from .measurement import QUANTITIES
from .quantities import stated_bias
from .records import SensorRecord

CLOCK, PARAMETERS = QUANTITIES, QUANTITIES + 1  # a bias for each quantity, and the clock's
NOISE_SQUARES, NOISE_DOF, COUNT, STATED_SIGMA = range(4)  # the sums kept for each parameter

# A bias's prior, and its random walk in a day, in the sensor's own noise. The walk follows a drift.
_BIAS_SIGMAS, _DRIFT_SIGMAS = 2.0, 0.05
_STEP_SIGMAS, _SCORE_FADING = 4.5, 0.9  # a step shows in a sum of scores, which fades by this in each round
_STEP_DILUTION = 4.0  # the sum has earlier rounds too, and orbits have taken up part of the step
# Most clocks are right to this. The prior is heavy-tailed, and starts so many times wider.
_CLOCK_SIGMA_S, _WRONG_CLOCK = {"radar": 0.002, "optical": 0.03}, 50.0
_CLOCK_DRIFT, _CLOCK_ROUNDS = 0.3, 20
_NOISE_PRIOR_DOF, _NOISE_MEMORY = 30.0, 3000.0  # observations


class CalibrationSums(Struct, array_like=True):
    """Of the parameters that have been measured. Each is a sensor's number times PARAMETERS, plus its own."""

    time_s: float
    sensor_ids: list[str]
    parameters: Index
    information: Array
    weighted: Array  # the information times the estimate, the stated part included
    noise: Array
    recent_scores: Array | None = None  # against the estimates of their time, and their variances
    steps: dict[int, tuple[float, float]] = {}  # by parameter: when its last was found, and how large that may be


class Calibration(NamedTuple):
    """By parameter, in radians, km and seconds. Biases are measured minus true, beyond what the sensors file states."""

    bias: Array
    sigma: Array
    noise_scale: Array  # on the stated sigma, as measured
    stated_sigma: Array
    observations: Array
    observable: Mask  # the data says more of it than the prior does

    @property
    def applied_noise_scale(self) -> Array:
        """Errors that a pass shares do not show in its residuals, so no sensor is taken as better than it says."""
        return np.maximum(self.noise_scale[:QUANTITIES], 1.0)


UNCALIBRATED = Calibration._make(
    [*np.zeros((2, PARAMETERS)), np.ones(PARAMETERS), *np.zeros((2, PARAMETERS)), np.zeros(PARAMETERS, bool)]
)
NO_SUMS = CalibrationSums(0.0, [], np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0), np.zeros((0, 4)))


class Calibrations:
    """The solution of some sums, for the sensors that are to be calibrated."""

    def __init__(self, sums: CalibrationSums, sensors: Sensors) -> None:
        self.sums, self.sensors, self.by_sensor = sums, sensors, dict[str, Calibration]()
        prior, clock = _prior_sigmas(sums, sensors), sums.parameters % PARAMETERS == CLOCK
        listed = [stated_bias(sensors[name]) if name in sensors else UNCALIBRATED.bias for name in sums.sensor_ids]
        stated_biases = np.ravel(listed)[sums.parameters]
        sigma = widest = np.where(clock, _WRONG_CLOCK * prior, prior)
        for _ in range(_CLOCK_ROUNDS):  # expectation-maximisation, for Student's t with one degree of freedom
            scales = np.outer(sigma, sigma)
            self.covariance: Array = scales * np.linalg.inv(np.eye(len(sigma)) + scales * sums.information)
            bias, variance = (
                self.covariance @ (sums.weighted - sums.information @ stated_biases),
                np.abs(self.covariance.diagonal()),
            )
            sigma = np.where(clock, np.sqrt((prior**2 + bias**2 + variance) / 2), prior) * (prior > 0)
        self.estimate: Array = stated_biases + bias
        squares, dof, count, stated = sums.noise.T
        noise_scale = np.sqrt((squares + _NOISE_PRIOR_DOF) / (dof + _NOISE_PRIOR_DOF))
        scales = np.outer(widest, widest)
        observable = np.linalg.inv(np.eye(len(sigma)) + scales * sums.information).diagonal() < 0.5
        columns = bias, np.sqrt(variance), noise_scale, stated / np.maximum(count, 1e-300), count, observable
        for number, name in enumerate(sums.sensor_ids):
            if (own := (sums.parameters // PARAMETERS == number) & (prior > 0)).any():
                self.by_sensor[name] = Calibration._make(column.copy() for column in UNCALIBRATED)
                for column, values in zip(self.by_sensor[name], columns, strict=True):
                    column[sums.parameters[own] % PARAMETERS] = values[own]

    def of(self, sensor_id: str, record: SensorRecord | None = None) -> Calibration:
        """With the gross offset of its clock, if its record is given."""
        found = self.by_sensor.get(sensor_id, UNCALIBRATED)
        offset_s = record.clock_offset_s if record else 0.0
        return found._replace(bias=found.bias + offset_s * np.eye(PARAMETERS)[CLOCK]) if offset_s else found


def added(known: Calibrations, new: list[CalibrationSums]) -> CalibrationSums:
    """The new sums' `sensor_ids` begin with the known ones'."""
    old, time_s = known.sums, max(known.sums.time_s, new[0].time_s)
    parameters = np.unique(np.concatenate([one.parameters for one in (old, *new)]))
    size = len(parameters)
    total = CalibrationSums(
        time_s, new[0].sensor_ids, parameters, np.zeros((size, size)), np.zeros(size), np.zeros((size, 4))
    )
    for one in new:
        _add(total, one)

    drift = np.where(old.parameters % PARAMETERS == CLOCK, _CLOCK_DRIFT, _DRIFT_SIGMAS / _BIAS_SIGMAS)
    walk = drift * _prior_sigmas(old, known.sensors) * math.sqrt((time_s - old.time_s) / DAY_S)
    step, total.recent_scores = _step_test(known, total)
    total.steps = old.steps | {int(old.parameters[k]): (time_s, float(step[k])) for k in np.flatnonzero(step)}
    walk = np.maximum(np.hypot(walk, step), 1e-30)
    kept = np.linalg.inv(np.eye(len(walk)) + np.outer(walk, walk) * old.information) * walk / walk[:, None]
    information = kept @ old.information
    fading = np.exp(-total.noise[np.searchsorted(parameters, old.parameters), COUNT, None] / _NOISE_MEMORY)
    _add(
        total,
        CalibrationSums(
            0.0, [], old.parameters, (information + information.T) / 2, kept @ old.weighted, fading * old.noise
        ),
    )
    return total


def _step_test(known: Calibrations, new: CalibrationSums) -> tuple[Array, Array]:
    """By known parameter: the step that the last rounds surely show, in one of them at most; and the test's sums."""
    sums = np.zeros((2, len(known.sums.parameters)))
    if len(known.sums.parameters) < len(new.parameters):  # a new sensor's biases would pass for a step
        return sums[0], np.zeros((2, len(new.parameters)))
    if known.sums.recent_scores is not None:
        sums = known.sums.recent_scores * [[_SCORE_FADING], [_SCORE_FADING**2]]
    variance = (new.information + new.information @ known.covariance @ new.information).diagonal()
    score, variance = sums = sums + np.array([new.weighted - new.information @ known.estimate, variance + 1e-300])
    sigmas = np.abs(score) / np.sqrt(variance) * (known.covariance.diagonal() > 0)
    stepped = (sigmas > _STEP_SIGMAS) & (sigmas == sigmas.max())
    return stepped * _STEP_DILUTION * score / variance, sums * (not stepped.any())


def _add(total: CalibrationSums, part: CalibrationSums) -> None:
    places = np.searchsorted(total.parameters, part.parameters)
    total.information[places[:, None], places] += part.information
    total.weighted[places] += part.weighted
    total.noise[places] += part.noise


def _prior_sigmas(sums: CalibrationSums, sensors: Sensors) -> Array:
    """Zero for a sensor that is frozen, or has left the sensors file."""
    sensor, own = np.divmod(sums.parameters, PARAMETERS)
    listed = [sensors.get(name) for name in sums.sensor_ids]
    clock_s = np.array(
        [max(_CLOCK_SIGMA_S[one.kind], one.time_sigma_s / 10) if one and one.calibrate else 0.0 for one in listed]
    )[sensor]
    stated = sums.noise[:, STATED_SIGMA] / np.maximum(sums.noise[:, COUNT], 1e-300)
    return np.where(own == CLOCK, clock_s, _BIAS_SIGMAS * stated * (clock_s > 0))

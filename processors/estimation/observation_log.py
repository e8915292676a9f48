"""Each track's recent observations, as the bytes that it keeps for its refits.

A log is a prior, which sums up all that came before, and then the observations since.
"""

import numpy as np

from ..astro.elements import STATE_SIZE, six
from ..dynamics.secular import drifted
from ..kernels.arrays import Array, Index, Records
from ..kernels.compilation import kernel
from ..sensors.measurement import QUANTITIES, Measurements

PER_ROW = 4  # an observation of more quantities takes several rows
ROWS_KEPT, MOST_ROWS = 32, 96  # after a refit; and with no refit, before the log is begun again
ROWS_OF_A_TRACKLET = 12

# Its mean is of the mean elements themselves, and of the forces. `passes` counts those that it holds after the first.
PRIOR = np.dtype(
    [("time_s", "<f8"), ("passes", "<i8"), ("mean", "<f8", STATE_SIZE), ("covariance", "<f8", (STATE_SIZE, STATE_SIZE))]
)
# As the sensor reported it, so that a refit can take a newer calibration.
LOGGED = np.dtype(
    [
        ("time_s", "<f8"),
        ("value", "<f8", PER_ROW),
        ("sigma", "<f4", PER_ROW),
        ("quantity", "i1", PER_ROW),  # -1 for none
        ("time_sigma_s", "<f4"),
        ("sensor", "<u4"),
        ("two_way", "u1"),
        ("tracklet_size", "u1"),
        ("refitted", "u1"),
        ("roving", "u1"),  # its frame gave the observer, whatever its sensor's site
        ("observer", "<f4", 6),  # position and velocity
        ("elements", "<f4", 6),  # the filter's mean elements then, about which to linearise
    ]
)
FULL_BYTES = PRIOR.itemsize + MOST_ROWS * LOGGED.itemsize


def unpacked(log: bytes) -> tuple[Records, Records]:
    return np.frombuffer(log, PRIOR, 1), np.frombuffer(log, LOGGED, offset=PRIOR.itemsize)


def row_count(log: bytes) -> int:
    return max(len(log) - PRIOR.itemsize, 0) // LOGGED.itemsize


def logged(
    observed: Measurements, offsets: Index, members: Index, mean: Array, time_s: float, sensor: int
) -> tuple[Index, Records]:
    """The rows of some tracklets, as a ragged batch. `mean` is each one's mean elements at `time_s`."""
    rows = np.zeros(len(members) * -(-QUANTITIES // PER_ROW), LOGGED)
    row_offsets = _fill(rows, observed, offsets, members, mean, time_s, sensor)
    return row_offsets, rows[: row_offsets[-1]]


@kernel
def _fill(
    rows: Records, observed: Measurements, offsets: Index, members: Index, mean: Array, time_s: float, sensor: int
) -> Index:
    row_offsets, count = np.zeros(len(offsets), np.int64), 0
    for tracklet in range(len(mean)):
        size = offsets[tracklet + 1] - offsets[tracklet]
        taken = min(size, ROWS_OF_A_TRACKLET)
        for j in range(taken):
            index, slot = members[offsets[tracklet] + j * (size - 1) // max(taken - 1, 1)], PER_ROW
            reported_s, site = observed.time_s[index] + observed.clock_bias_s, observed.sites[observed.site[index]]
            elements = drifted(six(mean[tracklet]), reported_s - time_s)
            for quantity in range(QUANTITIES):
                if np.isnan(observed.value[index, quantity]):
                    continue
                if slot == PER_ROW:
                    row, slot, count = rows[count], 0, count + 1
                    row["time_s"], row["time_sigma_s"] = reported_s, observed.time_sigma_s[index]
                    row["sensor"], row["two_way"], row["tracklet_size"] = sensor, observed.two_way[index], taken
                    for k in range(6):
                        row["observer"][k], row["elements"][k] = site[k], elements[k]
                    for k in range(PER_ROW):
                        row["quantity"][k] = -1
                row = rows[count - 1]
                row["value"][slot] = observed.value[index, quantity] + observed.bias[index, quantity]
                row["sigma"][slot], row["quantity"][slot] = observed.stated_sigma[index, quantity], quantity
                slot += 1
        row_offsets[tracklet + 1] = count
    return row_offsets

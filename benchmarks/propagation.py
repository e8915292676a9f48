"""Ten thousand low orbits for a day under J2, beside heyoka's Taylor integrator in batch mode."""

import time
from argparse import Namespace
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from skyledger.processors.astro.constants import DAY_S, EARTH_RADIUS_KM, J2, MU_KM3_S2
from skyledger.processors.astro.earth import CIRS_TO_GCRF, slow_terms
from skyledger.processors.astro.elements import from_classical, to_cartesian
from skyledger.processors.dynamics.forces import force_model
from skyledger.processors.dynamics.trajectories import integrate
from skyledger.processors.kernels.arrays import Array
from skyledger.scenarios.sky import low_orbits

_FORCES = force_model(2, False, 0)
_WITHIN_KM = 0.001


def run(arguments: Namespace) -> Iterator[str]:
    states = to_cartesian(
        from_classical(low_orbits(32 if arguments.quick else 10_000, np.random.default_rng(0))[:, :6])
    )
    _ours(states[:1])
    start_s, start_cpu_s, found = time.perf_counter(), time.process_time(), _ours(states)
    ours_s, cpu_s = time.perf_counter() - start_s, time.process_time() - start_cpu_s
    if arguments.quick or not find_spec("heyoka"):
        yield f"{ours_s:.2f} s. `make bench` installs heyoka to compare."
        return
    truth = _heyoka(states, 1e-15)[0]

    def error_km(ends: Array) -> float:
        return float(np.linalg.norm((ends - truth)[:, :3], axis=1).max())

    # The peer gets the loosest tolerance that is as good as asked.
    runs = (_heyoka(states, 10.0**-digits) for digits in range(8, 16))
    theirs, theirs_s = next(one for one in runs if error_km(one[0]) < _WITHIN_KM)
    yield (
        f"{ours_s:.2f} s, within {1e3 * error_km(found):.2f} m; heyoka {theirs_s:.2f} s, within "
        f"{1e3 * error_km(theirs):.2f} m; {ours_s / theirs_s:.2f} times as long, "
        f"or {cpu_s / theirs_s:.2f} on one core, as heyoka is"
    )


def _ours(states: Array) -> Array:
    return integrate(_FORCES, states, np.zeros(len(states)), np.full(len(states), DAY_S))


def _heyoka(states: Array, tolerance: float) -> tuple[Array, float]:
    """In axes whose pole is the Earth's at midday, since its J2 has no precession."""
    import heyoka as hy

    axes = slow_terms(np.array([DAY_S / 2]))[0, CIRS_TO_GCRF : CIRS_TO_GCRF + 9].reshape(3, 3)
    x, y, z, vx, vy, vz = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    squared = hy.sum([x * x, y * y, z * z])
    pull, bulge = -MU_KM3_S2 * squared**-1.5, 1.5 * J2 * EARTH_RADIUS_KM**2 / squared
    level = pull * (1 + bulge * (1 - 5 * z * z / squared))
    system = [(x, vx), (y, vy), (z, vz), (vx, level * x), (vy, level * y), (vz, (level + 2 * pull * bulge) * z)]
    size = hy.recommended_simd_size()
    batches = (states.reshape(-1, 3) @ axes).reshape(-1, size, 6).transpose(0, 2, 1).copy()
    integrator = hy.taylor_adaptive_batch(system, batches[0].copy(), tol=tolerance)
    start_s = time.perf_counter()
    for batch in batches:
        integrator.state[:] = batch
        integrator.set_time(0.0)
        integrator.propagate_until(DAY_S)
        batch[:] = integrator.state
    elapsed_s = time.perf_counter() - start_s
    return (batches.transpose(0, 2, 1).reshape(-1, 3) @ axes.T).reshape(-1, 6), elapsed_s

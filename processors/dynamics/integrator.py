"""Störmer's multistep method, of order ten: one evaluation of the forces for each step (Hairer et al., III.10).

An orbit's step is fixed by its perigee, and its nodes count from its own epoch. So its path depends on its start
alone, and not on how far, how often or beside which others it was integrated.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from ..astro.earth import HourlyTerms
from ..kernels.arrays import Array, Index
from ..kernels.compilation import inlined, inner, kernel
from ..kernels.simd import LANES, Vectors, broadcast, load
from ..kernels.vectors import Vec, cross, dot, norm, vec
from . import forces as f
from .forces import Forces, accelerate, load_vectors, scaled_sum, set_surroundings, store_vectors
from .gravity import degree_needed

# A start is a row: position, velocity, drag and radiation m^2/kg, thrust in km/s^2, and then these.
EPOCH_S, DIRECTION, START_SIZE = 9, 10, 11  # the direction of time is 1 or -1
ORDER = 10
RING = 192  # the nodes that a path keeps: over two hours of a low orbit
_STEP_RAD, LONGEST_STEP_S = 0.055, 900.0  # at perigee
_FIRST_NODE = -4  # the start-up finds ORDER nodes from this one, and interpolation uses as many
RUN = 16  # steps
_START_UP_ROUNDS = 5
# A bundle's further rows: the step, the start, and then each node's position and acceleration.
_STEP_S, _START = f.FORCE_ROWS, f.FORCE_ROWS + 1
_NODES = _START + 6
_ACCELERATIONS = _NODES + 3 * (ORDER + RUN)
_ROWS = _ACCELERATIONS + 3 * (ORDER + RUN)
# Fast math rounds each inlined copy in its own way, and a state must not depend on whether its path was held.
_rounded_as_written = register_jitable(_nrt=False, fastmath=False, error_model="numpy")


class Paths(NamedTuple):
    """By path: how far it has been integrated, and what is needed to interpolate there and to go on."""

    last_node: Index  # NOT_STARTED at first
    positions: Array  # a ring [path, node, axis]
    accelerations: Array  # at the last ORDER nodes


NOT_STARTED = -100


def empty_paths(count: int) -> Paths:
    return Paths(np.full(count, NOT_STARTED), np.empty((count, RING, 3)), np.empty((count, ORDER, 3)))


def _lagrange_polynomials() -> list[list[Fraction]]:
    """Their coefficients from the constant up, for the nodes from _FIRST_NODE."""
    nodes, polynomials = range(_FIRST_NODE, _FIRST_NODE + ORDER), []
    for node in nodes:
        terms = [Fraction(1)]
        for other in set(nodes) - {node}:
            pairs = zip([Fraction(), *terms], [*terms, Fraction()], strict=True)
            terms = [(a - other * b) / (node - other) for a, b in pairs]
        polynomials.append(terms)
    return polynomials


def _integrals(at: int, times: int) -> list[Fraction]:
    """Of each polynomial, once or twice, from node zero to another."""
    return [
        sum((c * at ** (k + times) / math.perm(k + times, times) for k, c in enumerate(terms)), Fraction())
        for terms in _POLYNOMIALS
    ]


_POLYNOMIALS = _lagrange_polynomials()
_LAST_NODE = _FIRST_NODE + ORDER - 1
_INTERPOLATION = np.array(_POLYNOMIALS, float).T[::-1].copy()
_ONCE, _TWICE = (np.array([_integrals(at, times) for at in range(_FIRST_NODE, _LAST_NODE + 2)]) for times in (1, 2))
# The weights of the last accelerations in the second difference of position, and in the next velocity.
_TO_POSITION = (_TWICE[-1] - 2 * _TWICE[-2] + _TWICE[-3]).astype(float)
_TO_VELOCITY = (_ONCE[-1] - _TWICE[-1] + _TWICE[-2]).astype(float)
_ONCE, _TWICE = _ONCE.astype(float), _TWICE.astype(float)


@inner
def step_and_degree(start: Array, most_degree: int) -> tuple[float, int]:
    position, velocity = vec(start, 0), vec(start, 3)
    momentum = norm(cross(position, velocity))
    energy = dot(velocity, velocity) / 2 - MU_KM3_S2 / norm(position)
    e = math.sqrt(max(1 + 2 * energy * (momentum / MU_KM3_S2) ** 2, 0.0))
    perigee_km = momentum**2 / (MU_KM3_S2 * (1 + e))
    perigee_km = perigee_km if perigee_km > EARTH_RADIUS_KM else EARTH_RADIUS_KM
    step_s = _STEP_RAD * math.sqrt(perigee_km**3 / (MU_KM3_S2 * (1 + e if e < 2 else 3)))
    return start[DIRECTION] * min(step_s, LONGEST_STEP_S), min(degree_needed(perigee_km), most_degree)


@inlined
def holds(last_node: int, nodes: float) -> bool:
    """Whether a path can be interpolated so many steps from its epoch."""
    return last_node - RING < int(nodes) + _FIRST_NODE and int(nodes) + _LAST_NODE <= last_node


@_rounded_as_written
def steps_in(elapsed_s: float, step_s: float) -> float:
    return elapsed_s / step_s


@_rounded_as_written
def interpolate(positions: Array, nodes: float, step_s: float, state: Array) -> None:
    first, fraction = int(nodes) + _FIRST_NODE, nodes - int(nodes)
    origin = vec(positions[int(nodes) % RING], 0)
    for axis in range(3):
        state[axis], state[3 + axis] = 0.0, 0.0
    for j in range(ORDER):
        weight = slope = 0.0
        for power in range(ORDER):
            weight, slope = weight * fraction + _INTERPOLATION[power, j], slope * fraction + weight
        for axis in range(3):
            apart_km = positions[(first + j) % RING, axis] - origin[axis]
            state[axis] += weight * apart_km
            state[3 + axis] += slope * apart_km / step_s
    for axis in range(3):
        state[axis] += origin[axis]


class Requests(NamedTuple):
    """Paths to be taken further, in order of degree. The last two are a ragged batch, nearest times first."""

    path: Index
    start: Array
    air_table: Index  # -1 if nothing but gravity acts
    offsets: Index
    time_s: Array


@kernel
def extend(forces: Forces, hourly: HourlyTerms, air: Array, paths: Paths, requests: Requests, states: Array) -> None:
    """Fill `states` at the requested times. They are NaN once an orbit has re-entered."""
    bundle, count = np.ones((_ROWS, LANES)), len(requests.path)
    job, served = np.full(LANES, -1), requests.offsets[:count].copy()
    waiting = degree = 0
    while True:
        busy = fresh = 0
        for lane in range(LANES):
            if job[lane] >= 0 and _serve(paths, requests, job[lane], bundle[_STEP_S, lane], served, states):
                job[lane] = -1
            busy += job[lane] >= 0
        # Lanes are filled when half are free, since a start-up takes the whole bundle's time.
        for lane in range(LANES if 2 * busy <= LANES else 0):
            if job[lane] < 0 and waiting < count:
                step_s, own_degree = step_and_degree(requests.start[waiting], forces.degree)
                if own_degree == degree or not busy:
                    job[lane], degree, bundle[_STEP_S, lane] = waiting, own_degree, step_s
                    busy, waiting = busy + 1, waiting + 1
        if not busy:
            return
        for lane in range(LANES):
            fresh += job[lane] >= 0 and paths.last_node[requests.path[job[lane]]] == NOT_STARTED
        _advance(forces, degree, hourly, air, paths, requests, job, bundle, fresh > 0)


@inner
def _serve(paths: Paths, requests: Requests, job: int, step_s: float, served: Index, states: Array) -> bool:
    """Interpolate what a path now reaches. Returns whether that is all."""
    path = requests.path[job]
    last_node, positions = paths.last_node[path], paths.positions[path]
    while served[job] < requests.offsets[job + 1]:
        nodes = steps_in(requests.time_s[served[job]] - requests.start[job, EPOCH_S], step_s)
        if holds(last_node, nodes):
            interpolate(positions, nodes, step_s, states[served[job]])
        elif last_node != NOT_STARTED and math.isnan(positions[last_node % RING, 0]):
            for k in range(6):
                states[served[job], k] = math.nan
        else:
            return False
        served[job] += 1
    return True


@inner
def _advance(
    forces: Forces,
    degree: int,
    hourly: HourlyTerms,
    air: Array,
    paths: Paths,
    requests: Requests,
    job: Index,
    bundle: Array,
    starting: bool,
) -> None:
    """Start the bundle's new paths, or else take all of them one run further."""
    surfaces = False
    for lane in range(LANES):
        bundle[f.AIR_TABLE, lane] = -1
        if job[lane] < 0 or starting != (paths.last_node[requests.path[job[lane]]] == NOT_STARTED):
            continue
        path, start, step_s = requests.path[job[lane]], requests.start[job[lane]], bundle[_STEP_S, lane]
        for k in range(6):
            bundle[_START + k, lane] = start[k]
        for k in range(f.DRAG_M2_KG, EPOCH_S):
            bundle[k, lane] = start[k]
        bundle[f.AIR_TABLE, lane] = requests.air_table[job[lane]]
        surfaces |= requests.air_table[job[lane]] >= 0
        first = _FIRST_NODE if starting else paths.last_node[path] + 1
        set_surroundings(bundle, lane, hourly, start[EPOCH_S] + first * step_s, step_s, RUN)
        for j in range(0 if starting else ORDER):
            for axis in range(3):
                bundle[_NODES + 3 * j + axis, lane] = paths.positions[path, (first - ORDER + j) % RING, axis]
                bundle[_ACCELERATIONS + 3 * j + axis, lane] = paths.accelerations[path, j, axis]

    if starting:
        _start_up(forces, degree, air, bundle, surfaces)
    else:
        _run(forces, degree, air, bundle, surfaces)

    end = ORDER if starting else ORDER + RUN
    for lane in range(LANES):
        if job[lane] < 0 or starting != (paths.last_node[requests.path[job[lane]]] == NOT_STARTED):
            continue
        path, above_ground = requests.path[job[lane]], True
        last = paths.last_node[path] = _LAST_NODE if starting else paths.last_node[path] + RUN
        for j in range(0 if starting else ORDER, end):
            position: Vec = (
                bundle[_NODES + 3 * j, lane],
                bundle[_NODES + 3 * j + 1, lane],
                bundle[_NODES + 3 * j + 2, lane],
            )
            above_ground &= dot(position, position) > EARTH_RADIUS_KM**2
            for axis in range(3):
                paths.positions[path, (last - end + 1 + j) % RING, axis] = position[axis] if above_ground else math.nan
        for j in range(ORDER):
            for axis in range(3):
                paths.accelerations[path, j, axis] = bundle[_ACCELERATIONS + 3 * (end - ORDER + j) + axis, lane]


@inlined
def _weighted(bundle: Array, first: int, weights: Array) -> Vectors:
    total = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for j in range(ORDER):
        total = scaled_sum(total, load_vectors(bundle, _ACCELERATIONS + 3 * (first + j)), broadcast(weights[j]))
    return total


@inner
def _run(forces: Forces, degree: int, air: Array, bundle: Array, surfaces: bool) -> None:
    step_s, back = load(bundle, _STEP_S), broadcast(-1.0)
    for step in range(RUN):
        node = ORDER + step
        last = load_vectors(bundle, _NODES + 3 * (node - 1))
        moved = scaled_sum(last, load_vectors(bundle, _NODES + 3 * (node - 2)), back)
        moved = scaled_sum(moved, _weighted(bundle, step, _TO_POSITION), step_s * step_s)
        position = scaled_sum(last, moved, broadcast(1.0))
        store_vectors(bundle, _NODES + 3 * node, position)
        store_vectors(bundle, f.POSITION, position)
        if surfaces:
            velocity = moved[0] / step_s, moved[1] / step_s, moved[2] / step_s
            store_vectors(bundle, f.VELOCITY, scaled_sum(velocity, _weighted(bundle, step, _TO_VELOCITY), step_s))
        accelerate(forces, degree, air, bundle, step, surfaces, _ACCELERATIONS + 3 * node)


@inner
def _start_up(forces: Forces, degree: int, air: Array, bundle: Array, surfaces: bool) -> None:
    """The nodes about the epoch, by Picard iteration. The first rounds need only the central force."""
    step_s, position, velocity = load(bundle, _STEP_S), load_vectors(bundle, _START), load_vectors(bundle, _START + 3)
    rotation = load_vectors(bundle, f.ROTATION)
    for j in range(ORDER):
        store_vectors(bundle, _ACCELERATIONS + 3 * j, (broadcast(0.0), broadcast(0.0), broadcast(0.0)))
    for remaining in range(_START_UP_ROUNDS + 1, -1, -1):
        store_vectors(bundle, f.ROTATION, rotation)
        exact = remaining < 4
        for j in range(ORDER):
            coasted = scaled_sum(position, velocity, step_s * float(_FIRST_NODE + j))
            here = scaled_sum(coasted, _weighted(bundle, 0, _TWICE[j]), step_s * step_s)
            store_vectors(bundle, _NODES + 3 * j, here)
            if remaining:
                store_vectors(bundle, f.POSITION, here)
                store_vectors(bundle, f.VELOCITY, scaled_sum(velocity, _weighted(bundle, 0, _ONCE[j]), step_s))
                accelerate(forces, degree * exact, air, bundle, j, surfaces and exact, _ACCELERATIONS + 3 * j)

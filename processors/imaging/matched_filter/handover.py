"""A region whose object has been found: its prior is updated for the next image, and the pool gets the link."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from ....schemas import Detected, Frame
from ....schemas.settings import InitiationSettings
from ...catalog.ids import id_from
from ...initiation import hypotheses as mixture
from ...initiation.acceptance import MARGIN
from ...initiation.admissible_region import constraints_of
from ...initiation.linking import candidate_of
from ...initiation.pool import Pool
from ...kernels.linalg import roots_of, squares
from ..camera import NUISANCES, Camera
from ..fitting import SourceFit
from ..records import REGION, OrbitPrior
from .particles import region_states

_ITERATIONS = 4
_STEP_SIGMAS = 0.05
_LEAST_WEIGHT = 1e-5
_MAX_CHI2 = 40.0


def updated_prior(prior: OrbitPrior, camera: Camera, found: SourceFit) -> OrbitPrior | None:
    """The mixture given a PSF fit (Murphy et al., Eq. 51 and section IV); None if no component can explain it.

    So sharp a likelihood would leave a few particles with all the weight, so each component is iterated to it instead.
    """
    count, size = len(prior.weight), 6 + NUISANCES
    whiten = np.linalg.inv(np.linalg.cholesky(found.floored_covariance_px2(0.1 * found.width_px)))
    steps, best = np.vstack([np.zeros(size), _STEP_SIGMAS * np.eye(size)]), np.zeros((count, size))
    for _ in range(_ITERATIONS):
        trials = best[:, None] + steps
        states = (prior.mean[:, None] + trials[..., :6] @ prior.root.transpose(0, 2, 1)).reshape(-1, 6)
        states = region_states(states, camera.time_s - prior.epoch_s)
        ends_px = camera.arcs_px(states, trials.reshape(-1, size)[:, 6:])[:, [0, -1]].reshape(count, -1, 4)
        errors = (found.ends_px.ravel() - ends_px) @ whiten.T
        errors[~np.isfinite(errors).all(axis=(1, 2))] = 1e3
        slopes = (errors[:, :1] - errors[:, 1:]) / _STEP_SIGMAS
        information = np.eye(size) + squares(slopes)
        chi2 = (errors[:, 0] ** 2).sum(axis=1) + (best**2).sum(axis=1)
        best = best + np.linalg.solve(information, slopes @ errors[:, 0, :, None] - best[..., None])[..., 0]
    if chi2.min() > _MAX_CHI2:
        return None
    log_weight = np.log(prior.weight) - (chi2 + np.linalg.slogdet(information)[1]) / 2
    weight = np.exp(log_weight - log_weight.max())
    kept = weight > _LEAST_WEIGHT
    root = prior.root[kept]
    return replace(
        prior,
        weight=weight[kept] / weight[kept].sum(),
        mean=prior.mean[kept] + (root @ best[kept, :6, None])[..., 0],
        root=root @ roots_of(np.ascontiguousarray(np.linalg.inv(information[kept])[:, :6, :6])),
    )


def link_to_regions(pool: Pool, frame: Frame, rows: Sequence[Detected], settings: InitiationSettings) -> None:
    """The pool's quick test of a first pair passes over a near object seen from two sites. Later arcs it adds."""
    numbers = {observation.id: str(number) for number, observation in enumerate(frame.observations)}
    pairs = [
        (name.removeprefix(REGION), id_from(frame.sensor_id, frame.frame_id, numbers[observation.id]))
        for row in rows
        for name in row.primed_by
        for observation in row.observations
    ]
    for pair in pairs:
        region = pool.candidates.get(id_from(pair[0]))
        if region and pool.arcs.keys() >= set(pair) and id_from(*pair) not in pool.candidates:
            arcs = [pool.arcs[arc_id] for arc_id in pair]
            found = mixture.updated(region.hypotheses, arcs, constraints_of(settings))
            if len(found.states) and (link := candidate_of(arcs, found)).score > -MARGIN:
                pool.put_candidate(link.id, link)

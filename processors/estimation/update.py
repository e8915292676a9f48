"""The multiple-hypothesis update of mixtures (Rutten et al., Eqs. 8 to 14)."""

import numpy as np

from ..astro.elements import STATE_SIZE
from ..kernels.arrays import Array, Index, Mask, group_by
from ..kernels.compilation import inner, kernel
from ..kernels.linalg import add_square, cholesky_in_place
from .mixtures import Mixtures, reduced
from .prediction import Prediction


def updated(
    prediction: Prediction,
    tracks: Index,
    component: Index,
    weight: Array,
    correction: Array,
    covariance_root: Array,
    max_components: int,
) -> Mixtures:
    """The mixtures of `tracks` from weighted hypotheses, each a predicted component and a posterior of its u.

    A track whose epoch is later than the prediction is updated at that epoch; the others move to its time.
    """
    late = prediction.orbits["epoch_s"] > prediction.time_s
    offsets, order = group_by(np.searchsorted(tracks, prediction.owner[component]), len(tracks))
    mean, root = _posteriors(
        prediction.mixtures.mean,
        prediction.mixtures.root,
        prediction.start_mean,
        prediction.start_root,
        prediction.propagated_root,
        late,
        component[order],
        correction.take(order, 0),
        covariance_root.take(order, 0),
    )
    return reduced(Mixtures(offsets, weight[order], mean, root), max_components)


@kernel
def _posteriors(
    predicted_mean: Array,
    predicted_root: Array,
    start_mean: Array,
    start_root: Array,
    propagated_root: Array,
    late: Mask,
    component: Index,
    correction: Array,
    covariance_root: Array,
) -> tuple[Array, Array]:
    mean, root = np.empty((len(component), STATE_SIZE)), np.zeros((len(component), STATE_SIZE, STATE_SIZE))
    gain, factor = np.empty((STATE_SIZE, STATE_SIZE)), np.empty((STATE_SIZE, STATE_SIZE))
    for h, c in enumerate(component):
        # state = prior + gain u + what is independent of u.
        if late[c]:
            _fill_smoother_gain(predicted_root[c], start_root[c], propagated_root[c], gain)
            add_square(root[h], start_root[c], 1.0)
            add_square(root[h], gain, -1.0)
        else:
            for i in range(STATE_SIZE):
                for j in range(STATE_SIZE):
                    gain[i, j] = predicted_root[c, i, j]
        for i in range(STATE_SIZE):
            mean[h, i] = start_mean[c, i] if late[c] else predicted_mean[c, i]
            for j in range(6, STATE_SIZE):  # no observation sees these members of u
                factor[i, j] = gain[i, j]
            for j in range(6):
                mean[h, i] += gain[i, j] * correction[h, j]
                factor[i, j] = 0.0
                for k in range(j + 1):
                    factor[i, j] += gain[i, k] * covariance_root[h, k, j]
        add_square(root[h], factor, 1.0)
        cholesky_in_place(root[h], STATE_SIZE)
    return mean, root


@inner
def _fill_smoother_gain(predicted_root: Array, start_root: Array, propagated_root: Array, gain: Array) -> None:
    """The covariance of the state at its epoch with u: start_root propagated_root^T predicted_root^-T."""
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            value = 0.0
            for k in range(STATE_SIZE):
                value += start_root[i, k] * propagated_root[j, k]
            for k in range(j):
                value -= gain[i, k] * predicted_root[j, k]
            gain[i, j] = value / predicted_root[j, j]

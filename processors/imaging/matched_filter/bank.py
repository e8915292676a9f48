"""The bank of matched filters, each run only where its own particles fall (Murphy et al., sections III.C and III.F)."""

from typing import NamedTuple

import numpy as np

from ....schemas.settings import ImageSettings
from ...kernels.arrays import Array, Mask
from ..calibration.background import Pixels
from ..camera import MIDDLE
from ..templates import correlate, template_of
from .partition import partitioned


class Responses(NamedTuple):
    """By arc. One that is out of the image has neither a score nor a fraction."""

    scores: Array  # unit normal where there is only noise
    snr_fractions: Array  # of its template's SNR that fell on good pixels
    templates: int


def in_image(arcs_px: Array, shape: tuple[int, ...]) -> Mask:
    """Whether each may have lit the image. One that is longer than the diagonal is left to the blind search."""
    middle_px, half_px = arcs_px[:, MIDDLE], np.abs(arcs_px[:, -1] - arcs_px[:, 0]) / 2
    size_px = np.array(shape[::-1])
    near = (np.abs(middle_px - size_px / 2) < size_px / 2 + half_px).all(axis=1)
    return near & (np.hypot(*half_px.T) < np.hypot(*size_px) / 2)


def responses_of(
    residual: Pixels, masked: Mask, psf_px: float, arcs_px: Array, weight: Array, settings: ImageSettings
) -> Responses:
    scores, snr_fractions = np.zeros(len(arcs_px)), np.zeros(len(arcs_px))
    inside = np.flatnonzero(in_image(arcs_px, residual.shape))
    if not len(inside):
        return Responses(scores, snr_fractions, 0)
    arcs_px = arcs_px[inside]
    shapes_px = arcs_px - arcs_px[:, MIDDLE, None]
    pivots, owner = partitioned(
        shapes_px if settings.metric == "shape" else arcs_px,
        int(weight[inside].argmax()),
        float(settings.max_dissimilarity_px),
        settings.max_templates,
        settings.partition == "ball",
    )
    # Eq. 41: a template's region is the pixels that its particles are anchored on.
    anchors = arcs_px[:, MIDDLE].round().astype(np.int64)
    corner = anchors.min(axis=0)
    width, height = anchors.max(axis=0) - corner + 1
    x, y = (anchors - corner).T
    places, first, which = np.unique((owner * height + y) * width + x, return_index=True, return_inverse=True)
    starts = np.searchsorted(places, np.arange(len(pivots) + 1) * height * width).tolist()
    found = np.empty((2, len(places)))
    for pivot, start, end in zip(pivots.tolist(), starts, starts[1:], strict=False):
        pixels, light = template_of(shapes_px[pivot], psf_px)
        found[:, start:end] = correlate(residual, masked, pixels, light, anchors[first[start:end]])
    scores[inside], snr_fractions[inside] = found[:, which]
    return Responses(scores, snr_fractions, len(pivots))

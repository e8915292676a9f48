"""An image with its detections marked, as a PNG."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from ..processors.imaging.lines import axes_of
from ..processors.imaging.reduction import ReducedImage
from ..schemas import Detected

_MOST_SIDE_PX, _MOST_LABELS = 1400, 30
_STREAK, _MOVING, _UNCLASSIFIED = "#ff9f43", "#4cd964", "#5aa9ff"
_PLATE = {"facecolor": "black", "alpha": 0.6, "pad": 1.5, "linewidth": 0}


def write_annotated(reduced: ReducedImage, detections: Sequence[Detected], title: str, path: Path) -> None:
    """A streak gets a box and not a line, which would cover it."""
    height, width = reduced.image.normalised.shape
    step, gap_px = math.ceil(max(height, width) / _MOST_SIDE_PX), max(height, width) / 110
    shown = reduced.image.psf_filtered[: height // step * step, : width // step * step]
    shown = shown.reshape(height // step, step, width // step, step).mean(axis=(1, 3))
    tall_in = min(max(9 * height / width, 2), 13)
    page = Figure(figsize=(10, tall_in + 1))
    axes = page.add_axes((0.08, 0.6 / (tall_in + 1), 0.9, tall_in / (tall_in + 1)))
    edges = -0.5, shown.shape[1] * step - 0.5, -0.5, len(shown) * step - 0.5
    axes.imshow(
        np.arcsinh(shown / 4), cmap="gray", vmin=-0.6, vmax=3, origin="lower", extent=edges, interpolation="nearest"
    )

    moving = [one for one in detections if one.moving]
    for number, one in enumerate(moving):
        ends_px, colour = np.array([[one.x0, one.y0], [one.x1, one.y1]]), _STREAK if one.kind == "streak" else _MOVING
        along, across = axes_of(ends_px) * (gap_px + 2 * one.width_px)
        corners = ends_px[[0, 1, 1, 0]] + np.outer([-1, 1, 1, -1], along) + np.outer([1, 1, -1, -1], across)
        axes.add_patch(Polygon(corners, fill=False, edgecolor=colour))
        if number < _MOST_LABELS:
            x, y = ends_px.mean(axis=0) + 2.5 * across * math.copysign(1, across[1])
            axes.text(x, y, f"SNR {one.snr:.0f}", color=colour, ha="center", va="bottom", clip_on=True, bbox=_PLATE)
    unclassified = np.array([[one.x0, one.y0] for one in detections if not one.moving]).reshape(-1, 2)
    axes.scatter(
        unclassified[:, 0],
        unclassified[:, 1],
        s=45,
        facecolors="none",
        edgecolors=_UNCLASSIFIED,
        linewidths=0.4,
        alpha=0.6,
    )
    axes.set(xlim=edges[:2], ylim=edges[2:], ylabel="y (pixels)")
    axes.set_xlabel("x (pixels).   Orange: streak.   Green: moving point.   Blue: point that may be a star.")
    axes.set_title(title, parse_math=False)
    page.savefig(path, dpi=120, pil_kwargs={"compress_level": 1})

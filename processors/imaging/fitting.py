"""Sub-pixel positions and end points, by fitting the PSF (Murphy et al., section IV)."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtr

from ..kernels.arrays import Array, Mask
from .calibration.background import Pixels
from .lines import Line, axes_of
from .templates import template_of

_STEPS = 12
_MOST_PIXELS = 30_000
_LONGEST_MASKED_PX = 200
_CURVATURE = 0.02  # of a streak's length: how far its line may be off beyond the image


class SourceFit(NamedTuple):
    """A streak, or a point, whose two ends are the same."""

    ends_px: Array  # two rows of x and y
    covariance_px2: Array  # of x0, y0, x1, y1
    snr: float
    flux: float  # in units of the noise of a pixel
    width_px: float  # a Gaussian's sigma
    cut: tuple[bool, bool] = False, False  # whether it runs off the image there, so that the end is not its own
    bow_px: float = 0.0  # as a line's
    parts: tuple["SourceFit", ...] = ()  # between its gaps. They may yet be the trails of as many objects
    glow_px: float = 0.0  # how far from its line its light was seen

    @property
    def line(self) -> Line:
        return Line(self.ends_px, self.width_px, self.bow_px)

    @property
    def height(self) -> float:
        """On average, in units of the noise."""
        return self.flux / (self.width_px * math.sqrt(math.tau) * (self.length_px + 2.5 * self.width_px))

    @property
    def middle_px(self) -> Array:
        return self.ends_px.mean(axis=0) + self.bow_px * axes_of(self.ends_px)[1]

    @property
    def length_px(self) -> float:
        return float(np.linalg.norm(self.ends_px[1] - self.ends_px[0]))

    @property
    def end_sigmas_px(self) -> Array:
        """Along it."""
        along = np.kron(np.eye(2), axes_of(self.ends_px)[0])
        return np.sqrt(np.diag(along @ self.covariance_px2 @ along.T))

    def reversed(self) -> "SourceFit":
        covariance_px2 = np.roll(self.covariance_px2, 2, (0, 1))
        ends_px, cut = self.ends_px[::-1].copy(), self.cut[::-1]
        return self._replace(ends_px=ends_px, covariance_px2=covariance_px2, cut=cut, bow_px=-self.bow_px)

    def with_last_end(self, further_px: float, sigma_px: float) -> "SourceFit":
        """Moved along the streak, and with this error added along it."""
        line, along = self.line.part(0.0, self.length_px + further_px), axes_of(self.ends_px)[0]
        covariance_px2 = self.covariance_px2.copy()
        covariance_px2[2:, 2:] += sigma_px**2 * np.outer(along, along)
        return self._replace(ends_px=line.ends_px, covariance_px2=covariance_px2, bow_px=line.bow_px)

    def with_unsure_ends(self, sigma_px: float) -> "SourceFit":
        return self.with_last_end(0.0, sigma_px).reversed().with_last_end(0.0, sigma_px).reversed()

    def joined(self, others: Sequence["SourceFit"]) -> "SourceFit":
        """With others on its line, as one trail with dark gaps. The shutter may have caught it in such a gap."""
        along = axes_of(self.ends_px)[0]
        parts = [one if axes_of(one.ends_px)[0] @ along > 0 else one.reversed() for one in (self, *others)]
        first, *_, last = parts = sorted(parts, key=lambda one: float(one.middle_px @ along))
        chord = Line(np.array([first.ends_px[0], last.ends_px[1]]), float(np.median([one.width_px for one in parts])))
        points_px = np.concatenate([[one.ends_px[0], one.middle_px, one.ends_px[1]] for one in parts])
        bow_px = chord.through(*chord.coordinates_px(points_px)).bow_px
        covariance_px2 = block_diag(first.covariance_px2[:2, :2], last.covariance_px2[2:, 2:])
        snr, flux = math.hypot(*(one.snr for one in parts)), sum(one.flux for one in parts)
        cut = first.cut[0], last.cut[1]
        whole = SourceFit(chord.ends_px, covariance_px2, snr, flux, chord.width_px, cut, bow_px, tuple(parts))
        gap_px = max(math.dist(one.ends_px[1], after.ends_px[0]) for one, after in pairwise(parts))
        return whole.with_unsure_ends(gap_px / 2)

    def floored_covariance_px2(self, least_px: float, end_share: float = 0.0) -> Array:
        """Its covariance with a floor, as evidence of an arc's ends: one that is cut may lie anywhere further on."""
        along, across = (np.outer(axis, axis) for axis in axes_of(self.ends_px))
        covariance = self.covariance_px2 + least_px**2 * np.eye(4)
        if not self.length_px:  # a point may be a short trail
            covariance += np.kron([[1, -1], [-1, 1]], np.eye(2)) * (2 * self.width_px) ** 2
        for end, cut in zip((slice(0, 2), slice(2, 4)), self.cut, strict=True):
            covariance[end, end] += along * (1e5 if cut else end_share * self.length_px) ** 2
            covariance[end, end] += across * (_CURVATURE * self.length_px * cut) ** 2
        return covariance

    def distance_px(self, xy_px: Array) -> Array:
        along, across = self.line.coordinates_px(xy_px)
        return np.hypot(np.maximum(np.abs(along - self.length_px / 2) - self.length_px / 2, 0.0), across)

    @property
    def reach_px(self) -> float:
        """How far from its line it is over the noise."""
        return max(self.width_px * (2 + math.sqrt(2 * math.log(max(self.height, 2.0)))), self.glow_px)

    def capsules(self) -> Array:
        return self.line.capsules(self.reach_px)


def fit_points(normalised: Pixels, xy_px: Array, psf_px: float) -> tuple[Array, Array]:
    """Where a Gaussian of the PSF's width fits best, and its flux. All points at once, by windowed centroids."""
    if not len(xy_px):
        return xy_px, np.zeros(0)
    steps = np.arange(-math.ceil(3.5 * psf_px), math.ceil(3.5 * psf_px) + 1)
    x, y = (xy_px[:, k, None].round().astype(int) + steps for k in range(2))
    patches = normalised[
        np.clip(y, 0, len(normalised) - 1)[:, :, None], np.clip(x, 0, normalised.shape[1] - 1)[:, None]
    ].astype(float)
    best = xy_px.copy()
    for _ in range(6):
        dx, dy = x - best[:, :1], y - best[:, 1:]
        across, down = np.exp(-0.5 * (dx / psf_px) ** 2), np.exp(-0.5 * (dy / psf_px) ** 2)
        sums = np.stack([down, down * dy], 1) @ patches @ np.stack([across, across * dx], 2)
        total, pull = np.maximum(sums[:, 0, 0], 1e-3), sums[:, [0, 1], [1, 0]]
        best = np.clip(best + 1.5 * pull / total[:, None], xy_px - psf_px, xy_px + psf_px)
    return best, 2 * total


def point_at(xy_px: Array, snr: float, flux: float, psf_px: float) -> SourceFit:
    return SourceFit(np.array([xy_px, xy_px]), np.tile(np.eye(2), (2, 2)) * 2 * (psf_px / snr) ** 2, snr, flux, psf_px)


def fit_streak(
    normalised: Pixels,
    masked: Mask,
    line: Line,
    *,
    free_width: bool = True,
    brightness: tuple[Array, Array] | None = None,
) -> SourceFit:
    """Damped least squares from ends that are about right. Pixels far from the model, a star's say, count less.

    `brightness` is of an uneven streak: places along the line, and its height at each over its mean height.
    """
    ends_px, width_px, bow_px = line
    axes, length_px, size_px = axes_of(ends_px), line.length_px, np.array(normalised.shape[::-1])
    pixels = template_of(line.part(-3 * width_px, length_px + 3 * width_px).arc_px(), 1.2 * width_px)[0]
    pixels = pixels[((pixels >= 0) & (pixels < size_px)).all(axis=1)]
    pixels = pixels[~masked[pixels[:, 1], pixels[:, 0]]]
    pixels = pixels[:: len(pixels) // _MOST_PIXELS + 1]
    values, (along, across) = normalised[pixels[:, 1], pixels[:, 0]], line.coordinates_px(pixels.astype(float))
    share, uneven = along / max(length_px, 1.0), np.interp(along, *brightness) if brightness else 1.0

    def model(fit: Array) -> tuple[Array, Array]:
        """Of each end's place along and across, the height and the width. With its slopes."""
        start, left, end, right, height, sigma = fit
        off, a, b = (across - left - share * (right - left)) / sigma, (along - start) / sigma, (along - end) / sigma
        section, lit = uneven * np.exp(-0.5 * off**2), ndtr(a) - ndtr(b)
        light, edge = height * section * lit, height * section / (sigma * math.sqrt(math.tau))
        rise, fall, aside = edge * np.exp(-0.5 * a**2), edge * np.exp(-0.5 * b**2), light * off / sigma
        wider = (aside * off - rise * a + fall * b) * free_width
        return light, np.array([-rise, aside * (1 - share), fall, aside * share, section * lit, wider])

    fit = np.array([0.0, 0.0, length_px, 0.0, 1.0, width_px])
    shape = model(fit)[0]
    fit[4] = max(float(shape @ values / (shape @ shape + 1e-9)), 0.01)
    prior_information = np.diag(1 / np.array([length_px + width_px, 3 * width_px] * 2 + [1e9, width_px]) ** 2)
    for _ in range(_STEPS):
        light, slopes = model(fit)
        weight = 1 / (1 + ((values - light) / (3 + 0.5 * fit[4] * uneven)) ** 2)
        information = (slopes * weight) @ slopes.T + prior_information
        most = np.array([width_px, width_px / 2] * 2 + [fit[4] / 2, fit[5] / 4])
        step = np.clip(0.7 * np.linalg.solve(information, slopes @ (weight * (values - light))), -most, most)
        fit += step
        if np.abs(step[:4]).max() < 0.005:
            break

    chi2 = max(float(np.mean(weight * (values - light) ** 2)), 1.0) if len(values) else 1.0
    covariance = np.linalg.inv(information)[:4, :4] * chi2
    # A faint streak's end is a change point, whose error is far over what the slopes there suggest.
    heights = fit[4] * (brightness[1][[0, -1]] if brightness else 1.0)
    covariance[[0, 2], [0, 2]] += np.minimum(26 / (heights**2 * fit[5] * math.sqrt(math.pi)) ** 2, (length_px / 3) ** 2)
    ends_px, turn = ends_px[0] + fit[:4].reshape(2, 2) @ axes, np.kron(np.eye(2), axes)
    cut = []
    for end, way in enumerate((-1, 1)):
        outward = way * axes[0] - 4 * bow_px / max(length_px, 1.0) * axes[1]
        margin_px = 2 * fit[5] + 2 * math.sqrt(min(covariance[2 * end, 2 * end], (length_px / 3) ** 2))
        masked_px, leaves = _masked_beyond(masked, ends_px[end], outward, margin_px)
        if leaves:  # the edge stands for its end, since the line is all that is measured there
            ends_px[end] += outward * _to_edge_px(ends_px[end], outward, size_px)
            covariance[2 * end, :] = covariance[:, 2 * end] = 0.0
        else:  # it may go on behind a star, and then ends anywhere there
            ends_px[end] += outward * masked_px / 2
        covariance[2 * end, 2 * end] += fit[5] ** 2 if leaves else masked_px**2 / 12
        cut.append(leaves)
    flux = fit[4] * fit[5] * math.sqrt(math.tau) * abs(fit[2] - fit[0])
    snr = light @ values / math.sqrt(light @ light + 1e-9)
    covariance = turn.T @ covariance @ turn
    return SourceFit(ends_px, covariance, float(snr), float(flux), float(fit[5]), (cut[0], cut[1]), bow_px)


def _masked_beyond(masked: Mask, end_px: Array, outward: Array, margin_px: float) -> tuple[float, bool]:
    """How far masked pixels go on from within a margin of an end, and whether they or the margin reach the edge."""
    steps = np.arange(margin_px + _LONGEST_MASKED_PX)
    x, y = (end_px + np.outer(steps, outward)).round().astype(int).T
    inside = (x >= 0) & (x < masked.shape[1]) & (y >= 0) & (y < masked.shape[0])
    covered = inside & masked[y * inside, x * inside]
    start = int(covered.argmax()) if covered[: math.ceil(min(margin_px, 4))].any() else len(steps)
    masked_px = float(np.flatnonzero(~covered[start:]).min(initial=len(steps) - start) + start) * (start < len(steps))
    return masked_px, not inside[steps <= max(margin_px, masked_px)].all()


def _to_edge_px(end_px: Array, outward: Array, size_px: Array) -> float:
    """Negative if the end is beyond it. An edge that the line runs along is not the one that it leaves by."""
    steep = np.abs(outward) > 0.02
    return float(((np.where(outward > 0, size_px - 1, 0) - end_px)[steep] / outward[steep]).min())

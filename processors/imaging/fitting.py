"""Sub-pixel positions and end points, by fitting the PSF (Murphy et al., section IV)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..kernels.arrays import Array, Mask
from .calibration.background import Pixels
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

    @property
    def middle_px(self) -> Array:
        return self.ends_px.mean(axis=0)

    @property
    def length_px(self) -> float:
        return float(np.linalg.norm(self.ends_px[1] - self.ends_px[0]))

    def reversed(self) -> "SourceFit":
        covariance_px2 = np.roll(self.covariance_px2, 2, (0, 1))
        return self._replace(ends_px=self.ends_px[::-1].copy(), covariance_px2=covariance_px2, cut=self.cut[::-1])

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
        along, across = np.abs(axes_of(self.ends_px) @ (xy_px - self.middle_px).T)
        return np.hypot(np.maximum(along - self.length_px / 2, 0.0), across)

    def capsule(self) -> Array:
        """The capsule that masks all of it that is over the noise."""
        height = self.flux / (self.width_px * math.sqrt(math.tau) * (self.length_px + 2.5 * self.width_px))
        return np.array([[*self.ends_px.ravel(), self.width_px * (2 + math.sqrt(2 * math.log(max(height, 2.0))))]])


def axes_of(ends_px: Array) -> Array:
    """Unit vectors along a segment and across it."""
    turn = math.atan2(*(ends_px[-1] - ends_px[0])[::-1])
    return np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])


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
    normalised: Pixels, masked: Mask, ends_px: Array, width_px: float, *, free_width: bool = True
) -> SourceFit:
    """Damped least squares from ends that are about right. Pixels far from the model, a star's say, count less."""
    axes, length_px, size_px = axes_of(ends_px), math.dist(*ends_px), np.array(normalised.shape[::-1])
    pixels = template_of(ends_px + np.outer([-1, 1], axes[0]) * 3 * width_px, 1.2 * width_px)[0]
    pixels = pixels[((pixels >= 0) & (pixels < size_px)).all(axis=1)]
    pixels = pixels[~masked[pixels[:, 1], pixels[:, 0]]]
    pixels = pixels[:: len(pixels) // _MOST_PIXELS + 1]
    values, (along, across) = normalised[pixels[:, 1], pixels[:, 0]], axes @ (pixels - ends_px[0]).T
    share = along / max(length_px, 1.0)

    def model(fit: Array) -> tuple[Array, Array]:
        """Of each end's place along and across, the height and the width. With its slopes."""
        start, left, end, right, height, sigma = fit
        off, a, b = (across - left - share * (right - left)) / sigma, (along - start) / sigma, (along - end) / sigma
        section, lit = np.exp(-0.5 * off**2), ndtr(a) - ndtr(b)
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
        weight = 1 / (1 + ((values - light) / (3 + 0.5 * fit[4])) ** 2)
        information = (slopes * weight) @ slopes.T + prior_information
        most = np.array([width_px, width_px / 2] * 2 + [fit[4] / 2, fit[5] / 4])
        step = np.clip(0.7 * np.linalg.solve(information, slopes @ (weight * (values - light))), -most, most)
        fit += step
        if np.abs(step[:4]).max() < 0.005:
            break

    chi2 = max(float(np.mean(weight * (values - light) ** 2)), 1.0) if len(values) else 1.0
    covariance = np.linalg.inv(information)[:4, :4] * chi2
    # A faint streak's end is a change point, whose error is far over what the slopes there suggest.
    covariance[[0, 2], [0, 2]] += min(26 / (fit[4] ** 2 * fit[5] * math.sqrt(math.pi)) ** 2, (length_px / 3) ** 2)
    ends_px, turn = ends_px[0] + fit[:4].reshape(2, 2) @ axes, np.kron(np.eye(2), axes)
    cut = []
    for end, outward in enumerate((-axes[0], axes[0])):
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
    return SourceFit(ends_px, turn.T @ covariance @ turn, float(snr), float(flux), float(fit[5]), (cut[0], cut[1]))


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

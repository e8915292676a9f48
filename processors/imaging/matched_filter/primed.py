"""The primed search of one image, cloud by cloud (Murphy et al., Figure 7)."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.special import ndtr

from ....schemas.settings import ImageSettings
from ...dynamics.motion import Motion
from ...kernels.arrays import Array, Mask
from ..blind.points import MOVING, STAR, UNTOLD, Points, measured
from ..calibration.background import Pixels
from ..calibration.stars import REACH_PX, SNR, X, Y, hide
from ..camera import MIDDLE, Camera
from ..cloud import Particles
from ..fitting import Detection, axes_of, fit_points, fit_streak, point_at
from ..picture import Picture
from ..sightings import Sighting
from .bank import in_image, responses_of
from .confusion import Confusion, confusion_of
from .evidence import false_alarm_probability, posterior
from .matching import density_per_px2, fitting_particle
from .particles import drawn

_CLIP_SIGMAS = 4.0
_BLEND_SNR = 7.0
_POINT_WIDTHS, _TRAIL_WIDTHS = 12.0, 3.0  # lengths, in PSF sigmas: under one it may be a peak, over the other a streak
_ODDS_OVER_STARS = 30.0
_LEAST_SHARE = 0.5  # of a template's SNR, for this image to hold the detection


class _Arcs(NamedTuple):
    """A cloud's particles in this image. Those that are nowhere near it are far off, and not NaN."""

    px: Array
    weight: Array  # after the earlier images

    @property
    def ends_px(self) -> Array:
        return self.px[:, [0, -1]].reshape(-1, 4)

    @property
    def length_px(self) -> Array:
        return np.hypot(*(self.px[:, -1] - self.px[:, 0]).T)


class PrimedSearch:
    """`sightings` starts as the blind search's, and gains what each cloud finds, so that nothing is found twice."""

    def __init__(
        self,
        picture: Picture,
        camera: Camera,
        points: Points,
        sightings: list[Sighting],
        motion: Motion,
        settings: ImageSettings,
    ) -> None:
        self._picture, self._camera, self._points = picture, camera, points
        self._motion, self._settings, self._psf_px = motion, settings, picture.image.psf_px
        self.sightings = sightings

    def look_for(self, name: str, cloud: Particles) -> Particles | None:
        """The cloud with this image's evidence; or None once all its evidence has become a sighting."""
        weight, states, nuisances = drawn(cloud.prior, cloud.counts, self._motion, self._camera.time_s)
        arcs_px = self._camera.arcs_px(states, nuisances)
        arcs_px[~np.isfinite(arcs_px.sum(axis=(1, 2)))] = -1e7
        arcs = _Arcs(arcs_px, posterior(weight, cloud.sums, cloud.energies) if cloud.images else weight)
        if self._claims_streak(name, arcs) or self._claims_point(name, arcs):
            return None
        if not in_image(arcs_px, self._picture.image.flat.shape).any():
            return cloud

        scores, shares, _ = responses_of(*self._left, self._psf_px, arcs_px, arcs.weight, self._settings)
        scores = self._confusion.discounted(scores, arcs.length_px * shares**2)
        sums, energies = cloud.sums + scores * shares, cloud.energies + shares**2
        # Two tests share the false alarms: of this image alone, and of all the cloud's images together.
        limit = self._settings.false_alarm_probability / (2 if cloud.images else 1)
        chance, best = false_alarm_probability(arcs.weight, scores)
        if chance <= limit and shares[best] > _LEAST_SHARE:
            self._add(name, self._fitted(arcs_px[best], float(scores[best])), best, chance, 1)
            return None
        if cloud.images:
            stacked = sums / np.sqrt(np.maximum(energies, 1e-9))
            chance, best = false_alarm_probability(weight, stacked)
            if chance <= limit and shares[best] > _LEAST_SHARE:
                arcs = arcs._replace(weight=posterior(weight, sums, energies))
                found = self._summed_up(arcs, best, float(stacked[best]), cloud)
                self._add(name, found, best, chance, cloud.images + 1)
                return None
        return replace(
            cloud, sums=sums.astype(np.float32), energies=energies.astype(np.float32), images=cloud.images + 1
        )

    @cached_property
    def _left(self) -> tuple[Pixels, Mask]:
        """The pixels that nothing has explained yet, and the mask of the others."""
        image, hidden = self._picture.image, self._picture.image.hidden.copy()
        # What was spared as part of a streak, and was not, is stars that touch.
        blends = image.peaks[(image.peaks[:, REACH_PX] == 0) & (image.peaks[:, SNR] > _BLEND_SNR)]
        reach_px = self._psf_px * (1 + 2 * np.sqrt(np.log(blends[:, SNR])))
        hide(hidden, np.column_stack([blends[:, [X, Y, X, Y]], reach_px]).copy())
        return image._replace(hidden=hidden).residual(_CLIP_SIGMAS), hidden

    @cached_property
    def _confusion(self) -> Confusion:
        return confusion_of(self._picture.image.spots, self._left[1], self._psf_px)

    def _claims_streak(self, name: str, arcs: _Arcs) -> bool:
        """A cloud that fits a streak tells which way it ran."""
        claimed = False
        for sighting in (one for one in self.sightings if one.detection.length_px):
            for backward, streak in enumerate((sighting.detection, sighting.detection.reversed())):
                if (particle := fitting_particle(arcs.ends_px, streak)) is not None:
                    sighting.claim(name, bool(backward), particle % len(self._camera.drifts_px))
                    claimed = True
        return claimed

    def _claims_point(self, name: str, arcs: _Arcs) -> bool:
        """One that is known to move; or one that may be a star, if it alone fits, and by no mere chance."""
        short = (arcs.length_px < _POINT_WIDTHS * self._psf_px) & in_image(arcs.px, self._picture.image.flat.shape)
        if not short.any():
            return False
        seen = [one for one in self.sightings if not one.detection.length_px]
        peaks, verdict = (column[self._points.verdict != STAR] for column in self._points[:2])
        points_px = np.array([*(one.detection.middle_px for one in seen), *peaks[:, [X, Y]]]).reshape(-1, 2)
        density = density_per_px2(arcs.px[short, MIDDLE], arcs.weight[short], points_px, self._psf_px)
        odds, snr = density * self._camera.plate.size_px.prod(), peaks[:, SNR]
        claimed = [one for one, own in zip(seen, odds, strict=False) if own > 1 + _ODDS_OVER_STARS * one.look_alikes]
        for sighting in claimed:
            sighting.claim(name, False, 0)
        if claimed or not len(peaks):
            return bool(claimed)

        look_alikes = np.where(verdict == MOVING, 0, np.searchsorted(-snr[verdict == UNTOLD], -snr / 2))
        odds = odds[len(seen) :] / np.maximum(look_alikes, 1)
        # The test of `false_alarm_probability`, for a lone peak whose width shrinks as it grows.
        chance = ndtr(-snr) * snr**2 / (4 * math.pi * self._psf_px**2 * density[len(seen) :] + 1e-300)
        odds[chance > self._settings.false_alarm_probability] = 0.0
        best = int(odds.argmax())
        if odds[best] < _ODDS_OVER_STARS * (1 + odds.sum() - odds[best]):
            return False
        (point,) = measured(self._picture, peaks[best : best + 1])
        if all(math.dist(point.middle_px, one.detection.middle_px) > 2 * self._psf_px for one in seen):
            self._add(
                name, point, 0, float(chance[best] + (len(self._points.peaks) > 1) / odds[best]), 1
            ).look_alikes = int(look_alikes[best])
        return True

    def _fitted(self, arc_px: Array, snr: float) -> Detection:
        residual, hidden = self._left
        if math.dist(arc_px[0], arc_px[-1]) > _TRAIL_WIDTHS * self._psf_px:
            return fit_streak(residual, hidden, arc_px[[0, -1]], self._psf_px, free_width=False)
        xy_px, flux = fit_points(residual, arc_px[None, MIDDLE], self._psf_px)
        return point_at(xy_px[0], snr, float(flux[0]), self._psf_px)

    def _summed_up(self, arcs: _Arcs, best: int, snr: float, cloud: Particles) -> Detection:
        """The cloud's mean and spread, to which is added the least error that such a signal allows.

        So few particles may hold the weight that their spread alone would be too small.
        """
        weight = arcs.weight * in_image(arcs.px, self._picture.image.flat.shape)
        ends_px = np.average(arcs.ends_px, axis=0, weights=weight).reshape(2, 2)
        length_px, axes = math.dist(*ends_px), axes_of(arcs.px[best])
        across_px = 3 * self._psf_px / snr
        least = axes.T @ np.diag([across_px**2 + (6 * length_px / snr**2) ** 2, across_px**2]) @ axes
        stretch = min(self._camera.exposure_s / max(abs(self._camera.time_s - cloud.first_s), 1e-9), 1.0)
        covariance = np.cov(arcs.ends_px.T, aweights=weight, ddof=0)
        covariance += np.kron(np.ones((2, 2)) + stretch**2 * np.array([[1, -1], [-1, 1]]), least)
        area_px = 4 * math.pi * self._psf_px**2 + 2 * math.sqrt(math.pi) * self._psf_px * length_px
        return Detection(ends_px, covariance, snr, snr * math.sqrt(area_px / (cloud.images + 1)), self._psf_px)

    def _add(self, name: str, detection: Detection, particle: int, chance: float, images: int) -> Sighting:
        sighting = Sighting(detection, false_alarm_probability=chance, images=images)
        sighting.claim(name, False, particle % len(self._camera.drifts_px))
        self.sightings.append(sighting)
        residual, hidden = self._left
        hide(hidden, detection.capsule())
        residual[hidden] = 0
        return sighting

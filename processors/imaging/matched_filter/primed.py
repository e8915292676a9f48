"""The primed search of one image, one particle set at a time (Murphy et al., Figure 7)."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.special import ndtr

from ....schemas.settings import ImageSettings
from ...dynamics.motion import Motion
from ...kernels.arrays import Array, Mask
from ..blind.points import MOVING, STAR, UNCLASSIFIED, PointSources, fit_peaks
from ..calibration.background import Pixels
from ..calibration.stars import RADIUS_PX, SNR, X, Y, mask_capsules
from ..camera import MIDDLE, Camera
from ..detections import Detection
from ..fitting import SourceFit, fit_points, fit_streak, point_at
from ..lines import Line, axes_of
from ..records import Particles
from ..reduction import ReducedImage
from .bank import in_image, responses_of
from .empirical_null import EmpiricalNull, blank_sky_scores, empirical_null_of, standardised
from .gating import density_per_px2, gated_particle
from .likelihood import bayes_factor, false_alarm_probability, posterior
from .particles import draw_particles
from .regrouping import Regrouping, joins, splits

_CLIP_SIGMAS = 4.0
_BLEND_SNR = 7.0
_POINT_WIDTHS, _TRAIL_WIDTHS = 12.0, 3.0  # lengths, in PSF sigmas: under one it may be a peak, over the other a streak
_ODDS_OVER_STARS = 30.0
_LEAST_BAYES_FACTOR = 1 / 6  # with less, the images so far say that the object is not there
_LEAST_SNR_FRACTION = 0.5  # of a template's SNR, for this image to hold the detection


class _Arcs(NamedTuple):
    """The particles' arcs in this image. Those that are nowhere near it are far off, and not NaN."""

    px: Array
    weight: Array  # after the earlier images

    @property
    def ends_px(self) -> Array:
        return self.px[:, [0, -1]].reshape(-1, 4)

    @property
    def length_px(self) -> Array:
        return np.hypot(*(self.px[:, -1] - self.px[:, 0]).T)


class PrimedSearch:
    """`detections` starts as the blind search's, and gains what each search finds, so that nothing is found twice."""

    def __init__(
        self,
        reduced: ReducedImage,
        camera: Camera,
        points: PointSources,
        detections: list[Detection],
        motion: Motion,
        settings: ImageSettings,
    ) -> None:
        self._reduced, self._camera, self._points = reduced, camera, points
        self._motion, self._settings, self._psf_px = motion, settings, reduced.image.psf_px
        self.detections = detections
        self.undecided: set[str] = set()  # whose evidence is still adding up

    def search_for(self, name: str, particles: Particles) -> Particles | None:
        """The particles with this image's evidence; or None once all their evidence has become a detection."""
        weight, states, nuisances = draw_particles(particles.prior, particles.counts, self._motion, self._camera.time_s)
        arcs_px = self._camera.arcs_px(states, nuisances)
        arcs_px[~np.isfinite(arcs_px.sum(axis=(1, 2)))] = -1e7
        arcs = _Arcs(arcs_px, posterior(weight, particles.sums, particles.energies) if particles.images else weight)
        # A region's arcs have all lengths, so only a track's can regroup the streaks.
        regroupable = self.detections if len(particles.prior.orbit) else []
        length_px = float(np.median(arcs.length_px))
        if (
            self._gates_regrouped(name, arcs, splits(regroupable, length_px))
            or self._gates_streak(name, arcs, self.detections)
            or self._gates_point(name, arcs)
            or self._gates_regrouped(name, arcs, joins(regroupable, length_px))
        ):
            return None
        if not in_image(arcs_px, self._reduced.image.normalised.shape).any():
            return particles

        scores, snr_fractions, _ = responses_of(*self._residual, self._psf_px, arcs_px, arcs.weight, self._settings)
        scores = self._unit_normal(scores, snr_fractions, arcs)
        sums, energies = particles.sums + scores * snr_fractions, particles.energies + snr_fractions**2
        # Two tests share the false alarms: of this image alone, and of all the images together.
        limit = self._settings.false_alarm_probability / (2 if particles.images else 1)
        probability, best = false_alarm_probability(arcs.weight, scores)
        if probability <= limit and snr_fractions[best] > _LEAST_SNR_FRACTION:
            self._add(name, self._fitted(arcs_px[best], float(scores[best])), best, probability, 1)
            return None
        if particles.images:
            stacked = sums / np.sqrt(np.maximum(energies, 1e-9))
            probability, best = false_alarm_probability(weight, stacked)
            if probability <= limit and snr_fractions[best] > _LEAST_SNR_FRACTION:
                arcs = arcs._replace(weight=posterior(weight, sums, energies))
                found = self._posterior_fit(arcs, best, float(stacked[best]), particles)
                self._add(name, found, best, probability, particles.images + 1)
                return None
        if bayes_factor(weight, sums, energies) > _LEAST_BAYES_FACTOR:
            self.undecided.add(name)
        return replace(
            particles, sums=sums.astype(np.float32), energies=energies.astype(np.float32), images=particles.images + 1
        )

    @cached_property
    def _residual(self) -> tuple[Pixels, Mask]:
        """The pixels that nothing has explained yet, and the mask of the others."""
        image, masked = self._reduced.image, self._reduced.image.masked.copy()
        # What was spared as part of a streak, and was not, is stars that touch.
        blends = image.peaks[(image.peaks[:, RADIUS_PX] == 0) & (image.peaks[:, SNR] > _BLEND_SNR)]
        reach_px = self._psf_px * (1 + 2 * np.sqrt(np.log(blends[:, SNR])))
        mask_capsules(masked, np.column_stack([blends[:, [X, Y, X, Y]], reach_px]).copy())
        return image._replace(masked=masked).residual(_CLIP_SIGMAS), masked

    @cached_property
    def _null(self) -> EmpiricalNull:
        return empirical_null_of(self._reduced.image.psf_filtered, self._residual[1], self._psf_px)

    def _unit_normal(self, scores: Array, snr_fractions: Array, arcs: _Arcs) -> Array:
        """As rare on this image's sky as they would be in white noise. The likeliest arc's template stands for all."""
        likeliest = int(np.where(snr_fractions > 0, arcs.weight, -1.0).argmax())
        if not snr_fractions[likeliest]:
            return scores
        shape_px, length_px = arcs.px[likeliest] - arcs.px[likeliest, MIDDLE], arcs.length_px
        blank, fractions = blank_sky_scores(*self._residual, shape_px, self._psf_px)
        blank = self._null.gaussian_equivalent(blank, length_px[likeliest] * fractions**2)
        return standardised(self._null.gaussian_equivalent(scores, length_px * snr_fractions**2), blank)

    def _gates_streak(self, name: str, arcs: _Arcs, detections: list[Detection]) -> bool:
        """An orbit that gates with a streak tells which way it ran."""
        attributed = False
        for detection in (one for one in detections if one.source.length_px):
            for backward, streak in enumerate((detection.source, detection.source.reversed())):
                if (particle := gated_particle(arcs.ends_px, streak)) is not None:
                    detection.attribute(name, bool(backward), particle % len(self._camera.drifts_px))
                    attributed = True
        return attributed

    def _gates_regrouped(self, name: str, arcs: _Arcs, regroupings: Iterable[Regrouping]) -> bool:
        for replaced, streaks in regroupings:
            if self._gates_streak(name, arcs, new := list(map(Detection, streaks))):
                self.detections = [one for one in self.detections if one not in replaced] + new
                return True
        return False

    def _gates_point(self, name: str, arcs: _Arcs) -> bool:
        """One that is known to move; or one that may be a star, if it alone fits, and by no mere chance."""
        short = (arcs.length_px < _POINT_WIDTHS * self._psf_px) & in_image(
            arcs.px, self._reduced.image.normalised.shape
        )
        if not short.any():
            return False
        seen = [one for one in self.detections if not one.source.length_px]
        peaks, classes = (column[self._points.classes != STAR] for column in self._points[:2])
        points_px = np.array([*(one.source.middle_px for one in seen), *peaks[:, [X, Y]]]).reshape(-1, 2)
        density = density_per_px2(arcs.px[short, MIDDLE], arcs.weight[short], points_px, self._psf_px)
        odds, snr = density * self._camera.plate.size_px.prod(), peaks[:, SNR]
        attributed = [one for one, own in zip(seen, odds, strict=False) if own > 1 + _ODDS_OVER_STARS * one.look_alikes]
        for detection in attributed:
            detection.attribute(name, False, 0)
        if attributed or not len(peaks):
            return bool(attributed)

        look_alikes = np.where(classes == MOVING, 0, np.searchsorted(-snr[classes == UNCLASSIFIED], -snr / 2))
        odds = odds[len(seen) :] / np.maximum(look_alikes, 1)
        # The test of `false_alarm_probability`, for a lone peak whose width shrinks as it grows.
        probability = ndtr(-snr) * snr**2 / (4 * math.pi * self._psf_px**2 * density[len(seen) :] + 1e-300)
        odds[probability > self._settings.false_alarm_probability] = 0.0
        best = int(odds.argmax())
        if odds[best] < _ODDS_OVER_STARS * (1 + odds.sum() - odds[best]):
            return False
        (point,) = fit_peaks(self._reduced, peaks[best : best + 1])
        if all(math.dist(point.middle_px, one.source.middle_px) > 2 * self._psf_px for one in seen):
            self._add(
                name, point, 0, float(probability[best] + (len(self._points.peaks) > 1) / odds[best]), 1
            ).look_alikes = int(look_alikes[best])
        return True

    def _fitted(self, arc_px: Array, snr: float) -> SourceFit:
        residual, masked = self._residual
        if math.dist(arc_px[0], arc_px[-1]) > _TRAIL_WIDTHS * self._psf_px:
            return fit_streak(residual, masked, Line(arc_px[[0, -1]], self._psf_px), free_width=False)
        xy_px, flux = fit_points(residual, arc_px[None, MIDDLE], self._psf_px)
        return point_at(xy_px[0], snr, float(flux[0]), self._psf_px)

    def _posterior_fit(self, arcs: _Arcs, best: int, snr: float, particles: Particles) -> SourceFit:
        """The particles' mean and covariance, to which is added the least error that such a signal allows.

        So few particles may hold the weight that their covariance alone would be too small.
        """
        weight = arcs.weight * in_image(arcs.px, self._reduced.image.normalised.shape)
        ends_px = np.average(arcs.ends_px, axis=0, weights=weight).reshape(2, 2)
        length_px, axes = math.dist(*ends_px), axes_of(arcs.px[best])
        across_px = 3 * self._psf_px / snr
        least = axes.T @ np.diag([across_px**2 + (6 * length_px / snr**2) ** 2, across_px**2]) @ axes
        stretch = min(self._camera.exposure_s / max(abs(self._camera.time_s - particles.first_s), 1e-9), 1.0)
        covariance = np.cov(arcs.ends_px.T, aweights=weight, ddof=0)
        covariance += np.kron(np.ones((2, 2)) + stretch**2 * np.array([[1, -1], [-1, 1]]), least)
        area_px = 4 * math.pi * self._psf_px**2 + 2 * math.sqrt(math.pi) * self._psf_px * length_px
        return SourceFit(ends_px, covariance, snr, snr * math.sqrt(area_px / (particles.images + 1)), self._psf_px)

    def _add(self, name: str, source: SourceFit, particle: int, probability: float, images: int) -> Detection:
        detection = Detection(source, false_alarm_probability=probability, images=images)
        detection.attribute(name, False, particle % len(self._camera.drifts_px))
        self.detections.append(detection)
        residual, masked = self._residual
        mask_capsules(masked, source.capsules())
        residual[masked] = 0
        return detection

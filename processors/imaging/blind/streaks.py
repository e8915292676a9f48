"""The blind search for streaks: each candidate is traced to its ends, tested, and fitted."""

import math
from itertools import pairwise

import numpy as np

from ...kernels.arrays import Array
from ..calibration.image import CalibratedImage
from ..calibration.stars import mask_capsules
from ..fitting import SourceFit
from ..lines import Line
from ..matched_filter.empirical_null import empirical_null_of
from ..templates import correlate_arcs
from .artefacts import is_artefact, is_covered
from .bends import with_bends_joined
from .ends import fitted
from .flashes import flash_seeds, flashing_trail
from .profiles import CLIP_SIGMAS, cross_profile, heights, strip
from .radon import segments
from .tracing import glow_px, lit_spans_px, on_ridge, parallel_trails, traced

_CANDIDATE_SNR = 5.5
_MOST_FOLLOWED_PER_MEGAPIXEL, MOST_STREAKS = 60, 100
_LEAST_WIDTHS = 10.0  # a streak's length over its sigma. Galaxies and double stars are shorter
_SCINTILLATION = 0.05
_SAME_LENGTH = 0.12  # of the trails of a train, whose objects move alike


def find_streaks(image: CalibratedImage, least_snr: float) -> list[SourceFit]:
    """Brightest first. Each is added to the image's mask."""
    search, flashing = _StreakSearch(image, least_snr), list[SourceFit]()
    for seed in flash_seeds(image):
        if not _lies_on(seed, flashing, 0.0) and (trail := flashing_trail(image, seed)) and trail.snr >= least_snr:
            flashing.append(trail)
    search.keep(flashing)
    for candidate in segments(search.residual, image.psf_px, _CANDIDATE_SNR):
        if search.tries <= 0 or len(search.found) >= MOST_STREAKS:
            break
        search.follow(Line(candidate[:4].reshape(2, 2), image.psf_px))
    found = sorted(with_bends_joined(search.found), key=lambda streak: -streak.snr)[:MOST_STREAKS]
    # A line across several parallel trails may have been followed before they were.
    return [streak for rank, streak in enumerate(found) if not is_covered(streak.line, found[:rank])]


class _StreakSearch:
    def __init__(self, image: CalibratedImage, least_snr: float) -> None:
        self._image, self._least_snr = image, least_snr
        self.residual, self.found = image.residual(CLIP_SIGMAS), list[SourceFit]()
        self.tries = int(_MOST_FOLLOWED_PER_MEGAPIXEL * max(self.residual.size / 1e6, 1))
        self._spent = image.masked.copy()  # with the rejected candidates
        self._fitted, self._waiting = list[SourceFit](), list[Line]()  # artefacts too; and parallel trails

    def follow(self, candidate: Line) -> None:
        """With the trails beside it, which its mask would cover."""
        score, share = correlate_arcs(self.residual, self._spent, candidate.ends_px[None].copy(), self._image.psf_px)
        if score[0] * share[0] < 0.8 * _CANDIDATE_SNR:
            return
        self._waiting, streaks = [candidate], list[SourceFit]()
        while self._waiting and self.tries > 0:
            if not _lies_on(line := self._waiting.pop(0), known := [*self._fitted, *streaks]):
                self.tries -= 1
                line = traced(self._image, self.residual, line)
                streaks += [] if _lies_on(line, known) else self._streaks_on(line)
        self.keep(streaks)
        self._spend(candidate.capsules(2 * self._image.psf_px))

    def keep(self, streaks: list[SourceFit]) -> None:
        """An artefact is masked too."""
        streaks = [streak._replace(glow_px=glow_px(self._image, streak.line)) for streak in streaks]
        for streak in sorted(streaks, key=lambda streak: -streak.snr):
            self.found += [] if is_artefact(self._image, streak, self._fitted, streaks) else [streak]
            self._fitted.append(streak)
        for streak in streaks:
            mask_capsules(self._image.masked, streak.capsules())
            self._spend(streak.capsules())

    def _spend(self, capsules: Array) -> None:
        mask_capsules(self._spent, capsules)
        y, reach_px = capsules[:, [1, 3]], capsules[:, 4].max()
        rows = slice(max(int(y.min() - reach_px), 0), max(int(y.max() + reach_px) + 1, 0))
        self.residual[rows][self._spent[rows]] = 0

    def _streaks_on(self, line: Line) -> list[SourceFit]:
        """Parts of one length are a train of objects, unless they are short and many. Others are one object's."""
        least_px = _LEAST_WIDTHS * line.width_px
        if line.length_px < least_px:
            return []
        spans_px = lit_spans_px(self._image, self.residual, line)
        lengths_px = np.diff(spans_px)[:, 0]
        if len(spans_px) > 2:
            dash_px = spans_px[np.argsort(lengths_px, kind="stable")[len(spans_px) // 2]].mean()
            trail = flashing_trail(self._image, line.part(dash_px, dash_px + line.length_px))
            if trail and trail.snr >= self._least_snr:
                return [trail]
        if not (long := np.flatnonzero(lengths_px >= least_px).tolist()):
            return []
        # Each part may reach to the middle of a gap. A short one beyond the last long one is taken for a star.
        half_gaps_px = [math.inf, *(spans_px[1:, 0] - spans_px[:-1, 1]) / 2, math.inf]

        def validated(first: int, last: int) -> SourceFit | None:
            part = line.part(spans_px[first, 0], spans_px[last, 1])
            for _ in range(2 * (len(spans_px) > 1)):  # the Earth turns, so a train's trails are not quite in line
                part = on_ridge(self._image, self.residual, part)
            return self._validated(part, (half_gaps_px[first], half_gaps_px[last + 1]))

        parts = [part for k in long if (part := validated(k, k))]
        if len(long) == 1 or (len(parts) > 1 and _is_train(parts)):
            return parts
        if len(parts) > 1:
            return [parts[0].joined(parts[1:])]
        return [whole] if (whole := validated(long[0], long[-1])) else parts

    def _validated(self, line: Line, room_px: tuple[float, float]) -> SourceFit | None:
        if not (snr := self._snr_of(line)):
            return None
        image, beside = self._image, parallel_trails(self._image, line)
        streak = fitted(image, line, room_px, beside)
        # An end that has gone far beyond what was tested may have done so from star to star.
        if streak.length_px > line.length_px + _LEAST_WIDTHS * line.width_px and not self._snr_of(streak.line):
            wanted_px = streak.ends_px
            streak = fitted(image, line, (2 * line.width_px, 2 * line.width_px), beside)
            for doubt_px in np.hypot(*(wanted_px - streak.ends_px).T)[::-1] / 2:
                streak = streak.with_last_end(0.0, doubt_px).reversed()
        least_widths = _LEAST_WIDTHS * (1 + 3 * image.masked[::4, ::4].mean())  # three stars may touch, in a crowd
        if streak.width_px >= streak.length_px / least_widths:
            return None
        if streak.width_px >= 2.5 * line.width_px:  # out of focus, perhaps: it must pass the tests again at that width
            if snr > 2 * self._least_snr and streak.length_px > 3 * least_widths * streak.width_px:
                self._waiting.append(streak.line)
            return None
        self._waiting += beside
        return streak._replace(snr=max(snr, streak.snr))

    def _snr_of(self, line: Line) -> float | None:
        """None unless it is a ridge, lit all along, that the image's noise and stars would not make."""
        image, least_snr = self._image, self._least_snr
        arcs_px = np.array([line.aside(widths * line.width_px).arc_px() for widths in (0, 4, -4)])
        (snr, *flanks), (share, *beside) = correlate_arcs(self.residual, image.masked, arcs_px, line.width_px)
        if snr < least_snr or share**2 < 0.3 or min(beside) < 0.3:
            return None
        # An edge, or a band of brighter sky, is as bright on one side as on the line. Clipping would hide the contrast,
        # and a parallel trail may lie on a flank, so each counts for no more than the valley before it.
        profile, sigma = cross_profile(image.normalised, image.masked, line, np.arange(-8, 9) * line.width_px / 2)
        valleys = np.array([np.fmin.reduce(profile[12:]), np.fmin.reduce(profile[:5])])
        flanks = np.fmin(flanks, snr * (valleys + 2 * sigma) / max(profile[8], 1e-3))
        if snr - max(flanks.mean(), 0.0) < least_snr or flanks.max() > 0.5 * snr:
            return None
        # A row of faint stars has its light in a few places.
        own = heights(self.residual, image.masked, line)[1]
        if len(own) < 4 or np.median(own) < 0.7 * own.mean():
            return None
        # Nor is it rare in a crowded field. A clumpy one is judged against all the stars, and not only the faint.
        clumpy = _is_clumpy(image, line)
        if clumpy or not profile[8] > 2 * CLIP_SIGMAS:
            others = (image.bad if clumpy else image.masked).copy()
            mask_capsules(others, line.capsules(4 * line.width_px))
            null = empirical_null_of(image.psf_filtered, others, line.width_px)
            if null.gaussian_equivalent(np.array(snr), line.length_px * share**2) < least_snr:
                return None
        return float(snr)


def _lies_on(line: Line, streaks: list[SourceFit], sigmas: float = 3.0) -> bool:
    """On one of them, or on where it may go on, within so many sigmas of its ends."""
    for streak in streaks:
        (along_px, across_px), margins_px = streak.line.coordinates_px(line.ends_px), sigmas * streak.end_sigmas_px
        within = -margins_px[0] - 2 * streak.width_px < along_px.min()
        within &= along_px.max() < streak.length_px + margins_px[1] + 2 * streak.width_px
        if within and np.abs(across_px).max() < 2 * streak.width_px:
            return True
    return False


def _is_train(parts: list[SourceFit]) -> bool:
    """One that runs off the image may be shorter. With no two lengths to compare, the gaps must be plain."""
    whole_px, width_px = [part.length_px for part in parts if not any(part.cut)], parts[0].width_px
    longest_px = max(part.length_px for part in parts)
    gaps_px = [math.dist(one.ends_px[1], after.ends_px[0]) for one, after in pairwise(parts)]
    alike = min(whole_px, default=longest_px) > (1 - _SAME_LENGTH) * longest_px - 2 * width_px
    sharp = np.median([part.end_sigmas_px for part in parts]) < _SAME_LENGTH * longest_px  # a tumbler's fade out
    return bool(alike and sharp) and (len(whole_px) > 1 or min(gaps_px) > _LEAST_WIDTHS * width_px)


def _is_clumpy(image: CalibratedImage, line: Line) -> bool:
    """Whether its ridge rises and falls by more than noise and scintillation account for."""
    along_px = np.arange(2.5 * line.width_px, line.length_px - 2.5 * line.width_px)
    ridge = strip(image.psf_filtered, image.masked, line, along_px, np.zeros(1))
    if len(ridge := ridge[~np.isnan(ridge)]) < _LEAST_WIDTHS * line.width_px:  # too short to tell
        return True
    return bool(ridge.var() > 1 + 3 * math.sqrt(5 * image.psf_px / len(ridge)) + (_SCINTILLATION * ridge.mean()) ** 2)

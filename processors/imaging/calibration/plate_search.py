"""Guesses at a plate: an earlier one shifted, or seiza's match of star patterns near a pointing."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree

from ....schemas import InputError
from ....schemas.formats.fits import grid_pixels
from ....schemas.formats.star_tables import StarTable
from ...kernels.arrays import Array
from ..fitting import fit_points
from .image import CalibratedImage
from .plate import Plate, angles_deg, east_and_north, plate_of
from .plate_fit import AFFINE, SHIFT, Guess, grid_of
from .stars import HWHM_PX, SHARPEST, SNR, X, Y, stellar_hwhm_px

_MOST_SEEN, _MOST_KNOWN = 800, 4000
_VOTERS, _MOST_VOTED_FOR, _VOTE_CELL_PX = 40, 300, 8.0
_SAME_STAR_RAD = math.radians(4 / 3600)
_DISTORTED_RAD = math.radians(4)  # a field as wide as this is seldom flat
_SCALE_TOLERANCE = 0.2
_ANY_SCALE = math.log(1e4)  # the range that a search with no hint covers


def stars_seen_px(image: CalibratedImage) -> Array:
    """Brightest first. A star's trail stands for it at the middle of the exposure."""
    if image.trail_px is not None:
        return _apart(image.star_trails[:_MOST_SEEN, :2], 0.5 * float(np.hypot(*image.trail_px)))
    peaks = image.peaks[image.peaks[:, HWHM_PX] > SHARPEST * stellar_hwhm_px(image.psf_px)]
    # A saturated star is no higher than the next, but wider.
    peaks = peaks[np.argsort(-peaks[:, SNR] * peaks[:, HWHM_PX] ** 2, kind="stable")[:_MOST_SEEN]]
    return _apart(fit_points(image.normalised, peaks[:, [X, Y]], 1.5 * image.psf_px)[0], 4 * image.psf_px)


def _apart(points: Array, distance: float) -> Array:
    """Of two that are as near as this, the first."""
    return np.delete(points, KDTree(points).query_pairs(distance, output_type="ndarray")[:, 1], axis=0)


def stars_near(tables: Sequence[StarTable], centre: Array, radius_rad: float, year: float | None) -> Array:
    """Their directions in that year, brightest first. A star that two tables have is taken from the first."""
    dec_rad, directions, magnitudes = math.asin(centre[2]), np.zeros((0, 3)), np.zeros(0)
    heights = np.sin(np.clip([dec_rad - radius_rad, dec_rad + radius_rad], -math.pi / 2, math.pi / 2))
    for table in tables:
        start, end = (bisect_left(table.directions[:, 2], height) for height in heights)
        rows = start + np.flatnonzero(table.directions[start:end] @ centre > math.cos(radius_rad))
        rows = rows[np.argsort(table.magnitudes[rows], kind="stable")[:_MOST_KNOWN]]
        own = table.directions[rows]
        if table.motions_rad_year is not None and year is not None:
            own = own + (year - table.epoch_year) * table.motions_rad_year[rows]
        new = KDTree(directions).query(own, distance_upper_bound=_SAME_STAR_RAD)[0] > _SAME_STAR_RAD
        directions, magnitudes = np.vstack([directions, own[new]]), np.append(magnitudes, table.magnitudes[rows[new]])
    return directions[np.argsort(magnitudes, kind="stable")[:_MOST_KNOWN]]


def shifted_guesses(
    earlier: Plate, centre: Array, radius_rad: float, seen_px: Array, catalog: Array
) -> Iterator[Guess]:
    """The earlier plate at the offset that most pairs of stars vote for: as it was, then after a meridian flip."""
    for flipped in (False, True):
        plate = _aimed(earlier, centre, flipped)
        known_px = plate.pixels(catalog[:_MOST_VOTED_FOR])
        offsets_px = (known_px[:, None] - seen_px[:_VOTERS]).reshape(-1, 2)
        offsets_px = offsets_px[np.hypot(*offsets_px.T) < radius_rad / plate.scale_rad]
        if len(offsets_px) < 3:
            return
        pairs = KDTree(offsets_px).query_pairs(_VOTE_CELL_PX / 2, output_type="ndarray")
        best_px = offsets_px[np.bincount(pairs.ravel(), minlength=1).argmax()]
        best_px = np.median(offsets_px[np.hypot(*(offsets_px - best_px).T) < _VOTE_CELL_PX / 2], axis=0)
        # The shift is of the tangent plane, so that the distortion stays with the pixels.
        middle = np.linalg.solve(plate.axes, [*best_px / plate.size_px * 2, 1.0])
        trials = 2 * (radius_rad / plate.scale_rad) ** 2
        yield Guess(_aimed(earlier, middle / np.linalg.norm(middle), flipped), SHIFT, trials)


def _aimed(plate: Plate, centre: Array, flipped: bool) -> Plate:
    """With the same position angle, as on an equatorial mount."""
    old, new = (np.vstack([east_and_north(middle), middle]) for middle in (plate.axes[2], centre))
    new[:2] *= -1 if flipped else 1
    return plate._replace(axes=plate.axes @ old.T @ new)


def pattern_guess(
    shape: tuple[int, ...], centre: Array, radius_rad: float, scale_rad: float, seen_px: Array, catalog: Array
) -> Guess | None:
    """At any rotation and either parity, with its middle within the radius."""
    import seiza  # of the extra

    angles = grid_of(catalog[:, :2], catalog)[:, 2:].tolist()
    (ra_deg, dec_deg), brightest = angles_deg(centre), seen_px.tolist()
    try:
        found = seiza.solve(
            [(x, y, 1 / rank) for rank, (x, y) in enumerate(brightest, 1)],
            # Only the order of brightness counts, and the tables' magnitudes are in different bands.
            seiza.StarCatalog.from_stars([(ra, dec, 2 * math.log10(rank)) for rank, (ra, dec) in enumerate(angles, 1)]),
            shape[1],
            shape[0],
            ra=ra_deg,
            dec=dec_deg,
            scale_arcsec_px=3600 * math.degrees(scale_rad),
            radius_deg=math.degrees(radius_rad),
            scale_tolerance=_SCALE_TOLERANCE,
            sip_order=3 if scale_rad * max(shape) > _DISTORTED_RAD else 0,
        )
    except seiza.SolveError:
        return None
    grid_px = grid_pixels(shape)
    grid = np.column_stack([grid_px, [found.wcs.pixel_to_world(x, y) for x, y in grid_px.tolist()]])
    return searched_guess(grid, radius_rad, 2 * _SCALE_TOLERANCE)


def searched_guess(grid: Array, radius_rad: float, log_scale_range: float = _ANY_SCALE) -> Guess | None:
    """A solver's grid, from a search of all places within the radius, all rotations, both parities and these scales."""
    try:
        plate = plate_of(grid)
    except InputError:
        return None
    reach_px = float(np.hypot(*plate.size_px)) / 2
    return Guess(plate, AFFINE, (radius_rad / plate.scale_rad) ** 2 * 2 * math.tau * log_scale_range * reach_px**2)

"""What the filters' scores say: each particle's likelihood, and a test of the whole search (Murphy et al., III.G, H).

With a brightness `a` that stays the same, a particle's log-likelihood ratio over any number of images is
`a * sums - a**2 * energies / 2`. So those two numbers are all that it needs to keep.
"""

import numpy as np
from scipy.special import log_ndtr

from ...kernels.arrays import Array

_PRIOR_SNR = 5.0  # the scale of the half-normal prior of the brightness


def log_likelihood_ratios(sums: Array, energies: Array) -> Array:
    """Against there being nothing (Eqs. 44 and 51). Zero for a particle that was never in an image."""
    variance = 1 + _PRIOR_SNR**2 * energies
    score = _PRIOR_SNR * sums / np.sqrt(variance)
    return np.log(2 / np.sqrt(variance)) + score**2 / 2 + log_ndtr(score)


def bayes_factor(weight: Array, sums: Array, energies: Array) -> float:
    """For an object of any brightness, against none: over the particles that the images have searched."""
    searched = weight * (energies > 0)
    ratios = np.exp(np.minimum(log_likelihood_ratios(sums, energies), 100.0))
    return float(searched @ ratios / searched.sum()) if searched.any() else 1.0


def posterior(weight: Array, sums: Array, energies: Array) -> Array:
    log_ratios = log_likelihood_ratios(sums, energies)
    weight = weight * np.exp(log_ratios - log_ratios.max())
    return weight / weight.sum()


def false_alarm_probability(weight: Array, scores: Array) -> tuple[float, int]:
    """The p-value of the whole search (Eq. 45), and the particle that does the most for it.

    It is the weighted harmonic mean of the particles' own p-values, which holds however much their templates overlap.
    """
    log_terms = np.log(weight + 1e-300) - log_ndtr(-scores)
    best = int(log_terms.argmax())
    return min(float(np.exp(-log_terms[best]) / np.exp(log_terms - log_terms[best]).sum()), 1.0), best

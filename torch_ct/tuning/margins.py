"""Each group's held-out error as a smooth function of a shift of the classes' biases.

A count of errors is noisy and has no slope. So each row counts as wrong with the probability that its margin, blurred
by normal noise, is negative. The fewer rows a group has, the more it is blurred, until its error is in effect that of
a normal distribution with its margins' mean and spread.
"""

import math

import numpy as np
import torch
from scipy.special import ndtr

from torch_ct.tuning.held_out import HeldOutRows

_BLUR, _BLUR_POWER = 6.0, -0.4  # the noise over the margins' spread: 1.5 for 30 rows, 0.6 for 300 and 0.2 for 5,000
_BORROWED_ROWS = 20  # a group's spread is pooled with the typical one, as if that came from so many rows
_FEWEST_FOR_SPREAD = 4  # rows
_REACH = 3.0  # times a group's mean absolute margin; a row further out is safe or lost, and must not widen the blur
_LEAST_SPREAD = 1e-6  # of logits, for a head that is constant
_SILVERMAN = 0.7  # times spread * rows**-0.2: logistic noise about as wide as Silverman's rule makes a kernel
_MOST_NOISE = 0.5  # of a cell's variance: the most that is taken from its leads to make room for the blur
_THRESHOLDS = 256  # for each side; the next one moves a rate by under half a point


class SmoothErrors:
    """The groups' held-out error rates, smoothed so that they have slopes.

    `unit` is the typical spread of a group's margins. A shift is measured in it.
    """

    def __init__(self, rows: HeldOutRows, counts: np.ndarray, classes: int, *margins_and_rivals: np.ndarray) -> None:
        margins, rivals = margins_and_rivals
        assert rows.classes is not None
        self._rows, self._own, self._rivals, self.classes = rows, rows.classes, rivals.T.copy(), classes
        reach = _REACH * rows.mean(np.abs(margins[:, 0]))[rows.groups]
        nearest = margins[:, 0].clip(-reach, reach)
        variances = rows.variance(nearest) + _LEAST_SPREAD**2
        typical = float(np.quantile(variances, 0.5, method="inverted_cdf", weights=rows.counts.clip(0, _BORROWED_ROWS)))
        borrowed, doubt = np.log(typical / variances) * _BORROWED_ROWS / (counts + _BORROWED_ROWS), np.sqrt(2 / counts)
        # A variance moves by at most its standard error. One that rests on a row or two is simply replaced.
        pooled = np.where(counts < _FEWEST_FOR_SPREAD, typical, variances * np.exp(borrowed.clip(-doubt, doubt)))
        self.unit = math.sqrt(typical)
        # The margins are drawn in towards their mean, so that with the noise they have the pooled variance.
        blur = _BLUR * counts**_BLUR_POWER
        signal = pooled / (1 + blur**2)
        drawn_in = (nearest - rows.mean(nearest)[rows.groups]) * (np.sqrt(signal / variances) - 1)[rows.groups]
        self._margins = np.ascontiguousarray(margins.T) + drawn_in.astype(np.float32)
        self._sharpness = (1 / (blur * np.sqrt(signal))).astype(np.float32)[rows.groups]

    def errors(self, shift: np.ndarray) -> np.ndarray:
        """Each group's error if `unit * shift` were added to the classes' logits."""
        moved = (self.unit * shift).astype(np.float32)
        leads, rival = self._margins[0] - moved[self._rivals[0]], self._rivals[0]
        for margins, rivals in zip(self._margins[1:], self._rivals[1:], strict=True):
            other = margins - moved[rivals]
            leads, rival = np.minimum(leads, other), np.where(other < leads, rivals, rival)
        self._last = (leads + moved[self._own]) * self._sharpness, rival
        return self._rows.mean(ndtr(-self._last[0]))

    def slope(self, sensitivities: np.ndarray) -> np.ndarray:
        """The gradient of `sensitivities @ errors(shift)`, at the shift of the last call."""
        scores, rival = self._last
        density = np.exp(-np.square(scores) / 2) * self._sharpness * (self.unit / math.sqrt(2 * math.pi))
        pull = density * self._rows.shares * sensitivities[self._rows.groups]
        return np.bincount(rival, pull, self.classes) - np.bincount(self._own, pull, self.classes)


def errors_by_threshold(
    leads: np.ndarray, above: np.ndarray, shares: np.ndarray, cells: np.ndarray, count: int
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
    """Thresholds, the spread of the `leads`, and the cells' plain and smoothed errors as thresholds x cells.

    A row adds its share to its cell's accuracy if its lead is on its side of the threshold, which may be `above`.
    """
    sides = [np.sort(side).astype(np.float64) for side in (leads[above], leads[~above]) if len(side)]
    spread = max(np.mean([np.abs(side - side[len(side) // 2]).mean() for side in sides]), _LEAST_SPREAD)
    marks = np.unique(
        np.concatenate([part for side in sides for part in (side[:: 1 + len(side) // _THRESHOLDS], side[-1:])])
    )
    thresholds = np.union1d((marks[1:] + marks[:-1]) / 2, [marks[0] - spread, 0.0, marks[-1] + spread])
    base = 1 - np.bincount(cells, shares * ~above, count)

    def gains_of(scores: np.ndarray) -> np.ndarray:
        """What each cell's accuracy gains as the threshold falls past the rows between two thresholds."""
        bins = np.searchsorted(thresholds, scores) * count + cells
        return np.bincount(bins, np.where(above, shares, -shares), (len(thresholds) + 1) * count).reshape(-1, count)

    blurs, drawn_in = _blurs(leads, cells, count, spread)
    centres = np.convolve(np.pad(thresholds, 1, "edge"), [0.5, 0.5], "valid")
    gains, smooth = gains_of(drawn_in), np.empty((len(thresholds), count))
    for blur in np.unique(blurs):
        own = blurs == blur
        chances = torch.from_numpy(centres / blur).float() - torch.from_numpy(thresholds / blur).float()[:, None]
        smooth[:, own] = base[own] - (chances.sigmoid_() @ torch.from_numpy(gains[:, own]).float()).numpy()
    return thresholds, spread, base - gains_of(leads)[::-1].cumsum(0)[-2::-1], smooth.clip(0, 1)


def _blurs(leads: np.ndarray, cells: np.ndarray, count: int, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each cell's logistic noise, and the leads to which it is added. `spread` is that of all the rows.

    A group with little signal has its leads close together. The usual blur would carry many of them past a threshold
    that few really pass. So such a cell gets a half, a quarter or less of it, which leaves few scales to work out, and
    its leads are drawn in towards their mean, so that with the noise they vary as much as they did without.
    """
    rows = np.bincount(cells, minlength=count).clip(1)
    deviations = leads - (np.bincount(cells, leads, count) / rows)[cells]
    spreads = (np.bincount(cells, np.abs(deviations), count) + _BORROWED_ROWS * spread) / (rows + _BORROWED_ROWS)
    usual = _SILVERMAN * spread * len(leads) ** -0.2
    halvings = np.log2(usual / (_SILVERMAN * spreads * rows**-0.2)).round().clip(min=0)
    blurs, variances = usual / 2**halvings, np.bincount(cells, deviations**2, count) / rows + _LEAST_SPREAD**2
    noise_shares = (np.square(np.pi * blurs) / 3 / variances).clip(max=_MOST_NOISE) * (halvings > 0)
    return blurs, leads + deviations * (np.sqrt(1 - noise_shares) - 1)[cells]

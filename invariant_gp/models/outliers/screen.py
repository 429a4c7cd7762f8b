"""The rows whose neighbours predict them badly, although those neighbours are predicted well.

Around a cusp or a steep wall the neighbours are predicted badly too, so true extremes are kept. The
*spread* is the data's robust standard deviation. A *score* is a row's prediction error divided by
the typical error, and so is about 1 for a good row.
"""

import torch
from torch import Tensor

from invariant_gp.models.outliers.kriging import LocalKriging

GROSS_ERROR = 0.2  # of the spread; a smaller error does little harm, and is often the model's own
OUTLYING_SCORE = 7.0  # an outlier must score higher; Gaussian noise practically never does
DOUBTFUL_SCORE = 4.0  # a row with a higher score is not used to predict its neighbours
DOUBTFUL_ERROR = 0.1  # of the spread; a row with a smaller error is used, whatever its score

MIN_ISOLATION = 5.0  # the ratio of an outlier's score to the score of its neighbourhood
CLOSE_NEIGHBOURS = 10  # the number of nearest rows that make up a row's neighbourhood
NEIGHBOURHOOD_RANK = 4  # a neighbourhood's score is its fourth highest, as three may be outliers
MAX_TAIL_FACTOR = 10.0  # the largest factor by which heavy-tailed errors raise `MIN_ISOLATION`
# A row is on a sharp peak, or in a well, if its neighbourhood exceeds both of the next two limits.
PEAK_HEIGHT = 1.0  # the distance of the neighbours' values from the median, in spreads
PEAK_SCORE = 2.0  # the neighbourhood's score
PEAK_FACTOR = 10.0  # multiplies `MIN_ISOLATION` on such a peak, as all-electron cusps require
SMALL_SAMPLE_SIZE = 40  # with n observations, the limits are raised by sqrt(1 + (this / n)^2)
MIN_OBSERVATIONS = 8  # of a value or a derivative; fewer cannot show the typical error

RELATIVE_NOISES = 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0  # the noise variances that the kriging tries
NOISE_ROWS = 64  # the number of rows on which those noise variances are compared
SAMPLE_ROWS = 500  # the number of random rows on which the spread and typical error are measured
# A cheap first pass compares each row with a local median. Kriging then checks this many of the
# worst rows, and any others whose score in that pass exceeds `DOUBTFUL_SCORE`.
EXAMINED_ROWS = 1000
PREDICTION_ROUNDS = 3  # each predicts without the rows that the previous one found doubtful
NORMAL_MEDIAN = 0.6745  # the median of |z|, for a standard normal z
NORMAL_DECILE = 1.645  # the 90% quantile of |z|


def robust_deviation(offsets: Tensor) -> Tensor:
    """The standard deviation of each column of `n x m` offsets, of which 10% may be outliers.

    It is the 90% quantile of their absolute values, over that of the standard normal distribution.
    """
    sample = offsets[:: 1 + len(offsets) // 100_000]  # torch's quantile refuses many millions
    return (sample.abs().nanquantile(0.9, dim=0) / NORMAL_DECILE).nan_to_num(0)


class Screen:
    """The errors of predicting one output and its derivatives from each row's neighbours.

    Its tables have a row for each point, and a column for the value and for each derivative.
    """

    def __init__(self, kriging: LocalKriging) -> None:
        self._kriging, observed = kriging, kriging.observed
        shuffled = torch.randperm(len(observed), generator=torch.Generator().manual_seed(0))
        self._sample = shuffled[:SAMPLE_ROWS]
        offsets = observed - observed[self._sample].nanmedian(0).values
        self._spread = _spread(offsets[self._sample])
        self._standardised = offsets / self._spread
        self._errors = torch.zeros_like(observed)
        self._deviations = torch.full_like(observed, torch.inf)  # until a row is predicted

        self._doubts = _doubtful_scores(self._standardised.abs())
        self._noise = self._best_noise()
        examined = torch.cat([self._sample, self._far_from_local_median()]).unique()
        self._predict_in_rounds(examined, kriging.nearest(examined))

    def isolated_rows(self, allowed_errors: Tensor) -> Tensor:
        """The rows whose errors far exceed their neighbours', and exceed `allowed_errors`."""
        counts = self._standardised.isfinite().sum(0)
        small_sample_factor = (1 + (SMALL_SAMPLE_SIZE / counts) ** 2).sqrt()
        scores = self._scores()
        tail_factor = robust_deviation(scores[self._sample]).square().clamp(1, MAX_TAIL_FACTOR)
        is_gross = self._errors.abs() > allowed_errors.maximum(GROSS_ERROR * self._spread)
        is_high = scores > OUTLYING_SCORE * small_sample_factor * tail_factor.sqrt()
        rows, columns = (is_gross & is_high & (counts >= MIN_OBSERVATIONS)).nonzero().T
        discounted_scores = (scores / small_sample_factor / tail_factor)[rows, columns]
        return self._isolated_among(rows, columns, discounted_scores) if len(rows) else rows

    def _isolated_among(self, rows: Tensor, columns: Tensor, scores: Tensor) -> Tensor:
        """The rows of those candidates that score far higher than their neighbours.

        Each of the `m` candidates is one value or derivative, with its row, column and score.
        """
        neighbours = self._kriging.nearest(rows)
        unpredicted = neighbours[self._deviations[neighbours].isinf().any(2)].unique()
        self._predict(unpredicted, self._kriging.nearest(unpredicted))
        errors = (self._errors / self._spread)[rows, columns]
        neighbour_scores = self._scores()[neighbours, columns[:, None]]
        neighbour_heights = self._standardised[neighbours, columns[:, None]].abs()

        found = rows[:0]
        while True:  # an outlier that has been found no longer hides those beside it
            is_good = ~torch.isin(neighbours, found)
            is_close = is_good & (is_good.cumsum(1) <= CLOSE_NEIGHBOURS)
            local_score = _nth_largest(neighbour_scores * is_close, NEIGHBOURHOOD_RANK)
            local_height = _local_height(neighbour_heights, neighbour_scores, is_close)
            is_on_peak = (local_height > PEAK_HEIGHT) & (local_score > PEAK_SCORE)
            peak_factor = torch.where(is_on_peak, PEAK_FACTOR, 1)
            is_alone = scores > MIN_ISOLATION * local_score * peak_factor
            is_gross = errors.abs() > GROSS_ERROR * local_height  # errors grow with a peak's height
            before, found = found, torch.cat([found, rows[is_alone & is_gross]]).unique()
            if len(found) == len(before):
                return found

    def _scores(self) -> Tensor:
        sizes = self._errors.abs() / self._deviations
        usual = sizes[self._sample].nanmedian(0).values / NORMAL_MEDIAN
        return sizes / usual.maximum(1e-12 * self._spread)  # a vacuum may be predicted exactly

    def _far_from_local_median(self) -> Tensor:
        """The rows that are far enough from their local median to be worth kriging."""
        errors = self._kriging.offsets_from_local_medians().abs()
        scores = (errors / robust_deviation(errors[self._sample])).nan_to_num(0)
        scores = (scores * (errors > GROSS_ERROR * self._spread)).amax(1)
        least = scores.topk(min(EXAMINED_ROWS, len(scores))).values[-1]
        return (scores > least.clamp(max=DOUBTFUL_SCORE)).nonzero()[:, 0]

    def _best_noise(self) -> float:
        rows = self._sample[self._doubts[self._sample].argsort(stable=True)][:NOISE_ROWS]
        neighbours = self._kriging.nearest(rows)

        def misfit(noise: float) -> float:
            errors = self._kriging.errors(rows, neighbours, self._doubts, noise)[0]
            return float((errors.abs() / self._spread).nanmedian(0).values.nansum())

        return min(RELATIVE_NOISES, key=misfit)

    def _predict_in_rounds(self, rows: Tensor, neighbours: Tensor) -> None:
        is_outdated = torch.ones(len(rows), dtype=torch.bool)
        for _ in range(PREDICTION_ROUNDS):
            self._predict(rows[is_outdated], neighbours[is_outdated])
            was_doubtful = self._doubts > 0
            is_large = self._errors.abs() > DOUBTFUL_ERROR * self._spread
            self._doubts = _doubtful_scores(self._scores() * is_large)
            is_outdated = (was_doubtful != (self._doubts > 0))[neighbours].any(1)

    def _predict(self, rows: Tensor, neighbours: Tensor) -> None:
        if len(rows):
            found = self._kriging.errors(rows, neighbours, self._doubts, self._noise)
            self._errors[rows], self._deviations[rows] = found


def _spread(offsets: Tensor) -> Tensor:
    """The spread of each column of `n x m` offsets from the median.

    If most offsets are zero, as with sparse counts or a vacuum, every other one looks like an
    outlier. A gross error must then exceed `OUTLYING_SCORE` times their median absolute value.
    """
    is_tied = offsets == 0
    untied_size = offsets.abs().masked_fill(is_tied, torch.nan).nanmedian(0).values
    is_sparse = is_tied.sum(0) > offsets.isfinite().sum(0) / 2
    return robust_deviation(offsets).where(~is_sparse, OUTLYING_SCORE / GROSS_ERROR * untied_size)


def _doubtful_scores(scores: Tensor) -> Tensor:
    """Each row's highest score if that is doubtful, and else 0."""
    highest = scores.nan_to_num(0).amax(1)
    return highest * (highest > DOUBTFUL_SCORE)


def _local_height(heights: Tensor, scores: Tensor, is_close: Tensor) -> Tensor:
    """For each of `m` rows, the second greatest height among its close neighbours `m x k`.

    A point's height is its value's distance from the median, in spreads. In sparse data only the
    nearest neighbour may lie on a cusp's flank, so its height counts if it is predicted badly too.
    """
    is_on_flank = is_close & (is_close.cumsum(1) == 1) & (scores > OUTLYING_SCORE)
    return _nth_largest(heights * is_close, 2).maximum(_nth_largest(heights * is_on_flank, 1))


def _nth_largest(rows: Tensor, rank: int) -> Tensor:
    return rows.nan_to_num(0).topk(rank, 1).values[:, -1]

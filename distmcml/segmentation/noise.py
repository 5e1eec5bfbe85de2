"""The pixels given their classes: normal about each class's mean, in one or more bands."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from distmcml.arrays import Floats, Integers
from distmcml.models.transform import LinearTransform


def _inverse(matrices: Floats) -> Floats:
    """LAPACK's overhead would be much of a small image's step."""
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def _root(matrices: Floats) -> Floats:
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices * vectors[..., None, :]).sum(axis=-1))


def _inverse_wishart(scales: Floats, freedom: Floats, rng: np.random.Generator) -> Floats:
    """A draw for each matrix, by Bartlett's decomposition."""
    size = scales.shape[-1]
    squares = rng.chisquare(freedom[..., None] - np.arange(size))
    if size == 1:
        return np.asarray(scales / squares[..., None])
    lower = (
        np.tril(rng.standard_normal(scales.shape), -1) + np.eye(size) * squares[..., None] ** 0.5
    )
    factor = _root(scales) @ np.linalg.inv(lower).mT
    return np.asarray(factor @ factor.mT)


class NormalNoise:
    """The law y_i ~ N(μ[x_i], Σ[x_i]) of the pixels, which are standardised in each band.

    Replicas are the first axis. `means` have the shape (replicas, classes, bands), and
    `covariances` the shape (replicas, classes or 1, bands, bands).

    Parameters
    ----------
    values : ndarray, shape (pixels, bands)
    bands : sequence of str
        Their names.
    by_class : bool
        Whether each class has its own covariance.

    Attributes
    ----------
    pixels : ndarray, shape (pixels, bands)
        The standardised values.
    columns : ndarray, shape (pixels, columns)
        1, the pixels and, `by_class`, their products. Their sums in each class are sufficient.

    Notes
    -----
    A mean has a normal prior about the image's, with each band's range as its standard deviation.
    One covariance for all has the prior |Σ|^(-(bands + 1)/2), which in one band is 1/σ². That would
    let a class's own shrink to nothing. So those have an inverse Wishart prior that is worth
    bands + 2 pixels, whose mean is the image's covariance over the square of the number of classes.
    """

    def __init__(self, values: Floats, bands: Sequence[str], classes: int, by_class: bool) -> None:
        self.classes, self.by_class, self._bands = classes, by_class, bands
        self._centres, self._spreads = values.mean(axis=0), values.std(axis=0)
        self.pixels = pixels = (values - self._centres) / self._spreads
        self._pairs, self._scatter = np.triu_indices(len(bands)), pixels.T @ pixels
        products = (pixels[:, a] * pixels[:, b] for a, b in zip(*self._pairs, strict=True))
        self.columns = np.column_stack(
            [np.ones(len(pixels)), pixels, *(products if by_class else ())]
        )
        self._totals = self.columns.sum(axis=0)
        self._prior_precision = np.diag(np.ptp(pixels, axis=0) ** -2.0)

    @property
    def is_plain(self) -> bool:
        """Whether there is just one variance."""
        return len(self._bands) == 1 and not self.by_class

    def naturals(self, means: Floats, covariances: Floats) -> Floats:
        """The coefficients of `columns` in each class's log density, less the first class's."""
        precisions, (one, two) = _inverse(covariances), self._pairs
        slopes = _times(precisions, means)
        parts = [-(slopes * means).sum(axis=2, keepdims=True) / 2, slopes]
        if self.by_class:
            parts[0] -= np.linalg.slogdet(covariances)[1][..., None] / 2
            parts.append(-precisions[..., one, two] / (1 + (one == two)))
        levels = np.concatenate(parts, axis=2)
        return (levels[:, 1:] - levels[:, :1]).reshape(len(means), -1)

    def draw(self, raw: Floats, old: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The means given the `old` covariances, and then the covariances given those.

        `raw` has the sums of `columns` in each class but the first, in a row for each replica.
        """
        size, later = len(self._bands), raw.reshape(len(raw), self.classes - 1, -1)
        totals = np.concatenate([self._totals - later.sum(axis=1, keepdims=True), later], axis=1)
        counts, sums, precisions = totals[..., 0], totals[..., 1 : 1 + size], _inverse(old)
        spread = _inverse(counts[..., None, None] * precisions + self._prior_precision)
        means = _times(spread, _times(precisions, sums))
        means += _times(_root(spread), rng.standard_normal(means.shape))
        cross = means[..., None] * (counts[..., None] * means / 2 - sums)[..., None, :]
        scatter = cross + cross.mT
        if not self.by_class:
            scatter = scatter.sum(axis=1, keepdims=True) + self._scatter
            return means, _inverse_wishart(scatter, counts.sum(axis=1, keepdims=True), rng)
        squares, (one, two) = np.empty(scatter.shape), self._pairs
        squares[..., one, two] = squares[..., two, one] = totals[..., 1 + size :]
        prior = self._scatter / (len(self.pixels) * self.classes**2)
        return means, _inverse_wishart(scatter + squares + prior, counts + size + 2, rng)

    def start(self, replicas: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """Means, covariances, and classes of shape (pixels, replicas).

        In one band, the means lie anywhere between even steps in the pixels' ranks and in their
        values. In several, each replica has the k-means of its own sample of pixels.
        """
        pixels, (count, size) = self.pixels, self.pixels.shape
        if size == 1:
            shares, blends = (
                (np.arange(self.classes) + 0.5) / self.classes,
                rng.random((replicas, 1)),
            )
            by_rank, by_value = np.quantile(pixels, shares), pixels.min() + np.ptp(pixels) * shares
            means = (blends * by_rank + (1 - blends) * by_value)[..., None]
        else:
            means = np.array([self._k_means(rng) for _ in range(replicas)])
        labels = np.empty((count, replicas), np.uint8)
        covariances = np.empty((replicas, self.classes if self.by_class else 1, size, size))
        for replica, own in enumerate(means):
            labels[:, replica] = (pixels @ own.T - (own**2).sum(axis=1) / 2).argmax(axis=1)
            residuals = pixels - own[labels[:, replica]]
            covariances[replica] = (residuals.T @ residuals + self._scatter / count) / count
        return means, covariances, labels

    def _k_means(self, rng: np.random.Generator) -> Floats:
        from scipy.cluster.vq import kmeans

        sample = self.pixels[rng.integers(len(self.pixels), size=128 * self.classes)]
        found = kmeans(sample, self.classes, iter=8, thresh=1e-3, seed=rng)[0]
        return np.concatenate([found, sample])[: self.classes]  # it leaves out empty clusters

    def order(self, means: Floats) -> Integers:
        """Each replica's classes from the darkest, by the sum of the bands in their own units."""
        return (means @ self._spreads).argsort(axis=1)

    def rows(self, means: Floats, covariances: Floats) -> Floats:
        """Each replica's parameters, as `transform` names them."""
        chosen = np.arange(len(means))[:, None], self.order(means)
        upper = (covariances[chosen] if self.by_class else covariances)[..., *self._pairs]
        return np.hstack([means[chosen].reshape(len(means), -1), upper.reshape(len(means), -1)])

    def transform(self, more: dict[str, float]) -> LinearTransform:
        """To the image's own units. `more` has the names and scales of further parameters."""
        bands = [[name] if len(self._bands) > 1 else [] for name in self._bands]
        labels = [[str(label)] for label in range(self.classes)]
        entries = [
            ("mean", label + bands[a], self._spreads[a], self._centres[a])
            for label, a in product(labels, range(len(bands)))
        ]
        for label, (a, b) in product(labels if self.by_class else [[]], np.transpose(self._pairs)):
            kind, which = ("variance", bands[a]) if a == b else ("covariance", bands[a] + bands[b])
            entries.append((kind, label + which, self._spreads[a] * self._spreads[b], 0.0))
        entries += [(name, [], scale, 0.0) for name, scale in more.items()]
        names = tuple(
            f"{kind}[{','.join(which)}]" if which else kind for kind, which, *_ in entries
        )
        scales, origin = np.array([entry[2:] for entry in entries]).T
        return LinearTransform(names, np.diag(scales), origin)

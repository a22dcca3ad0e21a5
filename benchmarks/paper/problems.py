"""The problems of the paper's appendix, as plain NumPy and SciPy data. `build(name, kappa)` makes one."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.preprocessing import normalize

from benchmarks.newsgroups import load_posts
from benchmarks.paper.duals import BoxDual, SimplexDual
from benchmarks.paper.gap import minimize_slice
from benchmarks.paper.losses import BilinearLosses, LogisticLosses, SquaredLosses
from benchmarks.paper.objective import Problem
from examples.adult import load_adult

MAX_MULTIPLIER = 4.0


def _ridged(losses, dual, smoothness: float, kappa: float) -> Problem:
    mu = float(smoothness / (kappa - 1))
    return Problem(losses, dual, mu, kappa * mu)


def _members(groups: np.ndarray) -> np.ndarray:
    return groups[:, None] == np.unique(groups)


def _worst_group(losses: LogisticLosses, kappa: float, **penalty: float) -> Problem:
    return _ridged(losses, SimplexDual(losses.members.mean(axis=0), **penalty), losses.smoothness().max(), kappa)


def _constrained(losses: LogisticLosses, kappa: float, fraction: float) -> Problem:
    """Minimize L_0 with the other losses at most `fraction` of their mean at the unconstrained solution."""
    size, smoothness = losses.count - 1, losses.smoothness()
    free = _ridged(
        losses, BoxDual(size, 0, MAX_MULTIPLIER), smoothness[0] + MAX_MULTIPLIER * smoothness[1:].sum(), kappa
    )
    x, _ = minimize_slice(free, np.eye(size + 1)[0], np.zeros(losses.size), lambda _, slack: slack < 1e-14)
    bound = fraction * float(losses.values(losses.forward(x))[1:].mean())
    return replace(free, dual=BoxDual(size, 0, MAX_MULTIPLIER, bound))


@cache
def _news(prefixes: tuple[str, ...] = ("",)) -> tuple[sparse.csr_array, np.ndarray]:
    """Unit rows of TF-IDF with an intercept, and the newsgroups, of the posts in groups with these prefixes."""
    texts, groups, _ = load_posts()
    kept = np.flatnonzero(_starts_with(groups, prefixes))
    words = TfidfVectorizer(max_features=20_000).fit_transform([texts[row] for row in kept])
    words = words[:, np.argsort(-words.getnnz(axis=0), kind="stable")]  # Common words share cache lines.
    return sparse.csr_array(normalize(sparse.hstack([words, np.ones((len(kept), 1))], format="csr"))), groups[kept]


def _starts_with(groups: np.ndarray, prefixes: tuple[str, ...]) -> np.ndarray:
    return np.array([group.startswith(prefixes) for group in groups])


def adult(kappa: float, rho: float = 0.0) -> Problem:
    data = load_adult()
    return _worst_group(LogisticLosses(data.features, data.labels, _members(data.sex_by_race())), kappa, rho=rho)


def adult_constrained(kappa: float) -> Problem:
    data = load_adult()
    positives = _members(data.sex_by_race()) & (data.labels == 1)[:, None]
    members = np.column_stack([np.ones(len(positives), dtype=bool), positives])
    return _constrained(LogisticLosses(data.features, data.labels, members), kappa, 0.9)


def news_all(kappa: float) -> Problem:
    features, groups = _news()
    labels = _starts_with(groups, ("comp.", "sci.", "rec.", "misc.forsale")).astype(int)
    return _worst_group(LogisticLosses(features, labels, _members(groups)), kappa)


def news_sci_talk(kappa: float, count: int = 8, nu: float = 0.0) -> Problem:
    """Science against talk, the eight newsgroups merged in alphabetical order into `count` groups."""
    features, groups = _news(("sci.", "talk."))
    merged = np.unique(groups, return_inverse=True)[1] // (8 // count)
    losses = LogisticLosses(features, _starts_with(groups, ("sci.",)).astype(int), _members(merged))
    problem = _worst_group(losses, kappa, nu=nu)
    return replace(problem, coupling=count / (problem.mu * nu)) if nu else problem


def news_neyman_pearson(kappa: float) -> Problem:
    features, groups = _news()
    labels = _starts_with(groups, ("sci.",)).astype(int)
    return _constrained(LogisticLosses(features, labels, _members(labels)), kappa, 0.7)


def synthetic(kappa: float, m: int, seed: int = 0, size: int = 400) -> Problem:
    """Worst-group least squares over m + 1 groups, each with size/2 rows and ill-conditioned."""
    generator = np.random.default_rng(seed)
    A = generator.standard_normal((m + 1, size // 2, size)) / np.arange(1, size + 1)
    A /= np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    centres = generator.standard_normal((m + 1, size))
    b = np.einsum("jrn,jn->jr", A, centres) + 0.1 * generator.standard_normal(A.shape[:2])
    return _ridged(SquaredLosses(A, b), SimplexDual(np.full(m + 1, 1 / (m + 1))), 1.0, kappa)


def bilinear(kappa: float, m: int, seed: int = 0, size: int = 400) -> Problem:
    """Strongly concave, with χ = 1 for every m. H is diagonal, which no method here can tell from any other H."""
    generator = np.random.default_rng(seed)
    mu, nu = 1 / kappa, 1.0
    spectrum = np.geomspace(mu, 1, size)
    h = spectrum * generator.standard_normal(size)
    C = np.sqrt(mu * nu) * np.linalg.qr(generator.standard_normal((size, m)))[0].T
    return Problem(BilinearLosses(spectrum - mu, h, C), BoxDual(m, -1, 1, nu=nu), mu, 1.0, coupling=1.0)


BUILDERS = {
    "news-20": news_all,
    "news-8": news_sci_talk,
    "news-np": news_neyman_pearson,
    "adult": adult,
    "adult-l1": partial(adult, rho=0.1),
    "adult-constrained": adult_constrained,
    "tiny": partial(synthetic, m=2, size=20),
    "tiny-bilinear": partial(bilinear, m=2, size=20),
    **{f"news-chi2-{count}": partial(news_sci_talk, count=count, nu=1.0) for count in (2, 4, 8)},
    **{f"synthetic-{m}": partial(synthetic, m=m) for m in (1, 2, 4, 8, 16, 32)},
    **{f"bilinear-{m}": partial(bilinear, m=m) for m in (1, 2, 4, 8, 16, 32)},
}


@cache
def build(name: str, kappa: float) -> Problem:
    return BUILDERS[name](kappa)

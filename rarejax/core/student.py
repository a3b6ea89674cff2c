"""Quantiles for an interval from a few independent values."""

import functools
import statistics


@functools.lru_cache(maxsize=256)
def t_quantile(freedom: int, confidence: float) -> float:
    """The half-width of Student's two-sided interval, in standard errors."""
    z = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    if freedom < 15 or z > 3.3:
        from scipy.special import stdtrit

        return float(stdtrit(freedom, (1 + confidence) / 2))
    # Fisher's expansion is good to 1e-4 here, and importing SciPy takes longer than a small run.
    terms = ((z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96)
    terms += ((3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,)  # type: ignore[assignment]
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))

"""The coverage of 95% intervals with weighted missing outcomes, boosted learners and imputations.

python -m bench missing_outcomes learners pooled_events
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxps as ps

WORKLOADS = ["missing_outcomes", "learners", "pooled_events"]

MODEL = "a + b + c"


def dropout(rng, n=1000):
    """A third of the outcomes are missing, more so among the treated and where a is high.

    The effect is 1 + a, so its average is 1, and less among the rows that are observed.
    """
    a, b, c = rng.uniform(-1.5, 1.5, (3, n))
    d = rng.random(n) < expit(0.6 * a - 0.4 * b)
    y = a + b + 0.5 * c + d * (1 + a) + rng.normal(size=n)
    seen = rng.random(n) < expit(1.1 - 0.8 * a + 0.3 * c - 0.5 * d)
    return pd.DataFrame({"d": d, "y": np.where(seen, y, np.nan), "a": a, "b": b, "c": c})


def curved(rng, n=2000):
    """A square and a step confound, which neither linear model has. The average effect is 1."""
    a, b, c = rng.uniform(-1, 1, (3, n))
    bend, step = a**2 - 1 / 3, (np.abs(b) > 0.5) - 0.5
    d = rng.random(n) < expit(1.5 * bend + 0.8 * step + 0.4 * c)
    y = 2 * bend + step + c + d * (1 + c / 2) + rng.normal(size=n)
    return pd.DataFrame({"d": d, "y": y, "a": a, "b": b, "c": c})


def boosting(trees=60):
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    settings = {"max_depth": 2, "max_iter": trees, "max_bins": 32}
    return ps.CrossFit(
        HistGradientBoostingClassifier(**settings),
        HistGradientBoostingRegressor(learning_rate=0.2, **settings),
    )


def coverage(design, analyses, reps):
    """Tabulate each analysis over the same samples, of which number i has the seed i."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.JaxpsWarning)
        for rep in range(reps):
            frame = design(np.random.default_rng(rep))
            for name, options in analyses.items():
                outcome = f"y ~ {MODEL}" if "method" in options else "y"
                found = ps.estimate(frame, f"d ~ {MODEL}", outcome, **options)
                low, high = found.confint()
                rows.append((name, found.effect - 1, found.std_error, low < 1 < high))
    table = pd.DataFrame(rows, columns=["analysis", "bias", "std_error", "coverage"])
    groups = table.groupby("analysis", sort=False)
    return groups.mean().assign(spread=groups.bias.std())


def missing_outcomes():
    weighted = {"missing_outcome": "weight"}
    analyses = {
        "ipw, rows dropped": {},
        "ipw": weighted,
        "ipw, 200 draws": weighted | {"inference": ps.Bootstrap(200)},
        "aipw": weighted | {"method": "aipw"},
    }
    print(coverage(dropout, analyses, 2000).round(3))


def learners():
    aipw = {"method": "aipw"}
    analyses = {"aipw, linear": aipw, "aipw, boosting": aipw | {"learners": boosting()}}
    print(coverage(curved, analyses, 1000).round(3))


def _imputed_copies(rng, lacking, n=400, treated=100, copies=5):
    """Five events are expected among the treated. The imputations are proper and Bayesian."""
    d, x = 1.0 * (np.arange(n) < treated), rng.normal(size=n)
    x += 0.3 * d
    y, gap = 1.0 * (rng.random(n) < _risk(x, d)), rng.random(n) < 0.25
    for _ in range(copies):
        filled = {"d": d, "x": x.copy(), "y": y.copy()}
        if lacking == "x":
            known = np.c_[np.ones(n), d, y]
            inverse = np.linalg.pinv(known[~gap].T @ known[~gap])
            coef = inverse @ known[~gap].T @ x[~gap]
            spread = (
                np.linalg.norm(x[~gap] - known[~gap] @ coef)
                / rng.chisquare((~gap).sum() - 3) ** 0.5
            )
            coef = rng.multivariate_normal(coef, spread**2 * inverse)
            filled["x"][gap] = known[gap] @ coef + spread * rng.normal(size=gap.sum())
        else:
            for cell in (own & side for own in (d == 0, d == 1) for side in (x > 0, x <= 0)):
                seen = y[cell & ~gap]
                risk = rng.beta(seen.sum() + 0.25, len(seen) - seen.sum() + 0.25)
                filled["y"][cell & gap] = rng.random((cell & gap).sum()) < risk
        yield filled


def _risk(x, d):
    return expit(0.4 * x - 0.75 * d - 2.4)


def pooled_coverage(lacking, samples):
    """Return the share of samples whose pooled intervals hold the ATT's difference and risks."""
    rng, hits = np.random.default_rng(0), []
    risk1, risk0 = (_risk(0.3 + rng.normal(size=10**6), arm).mean() for arm in (1, 0))
    with warnings.catch_warnings(action="ignore"):
        for _ in range(samples):
            copies = _imputed_copies(rng, lacking)
            found = ps.pool([ps.estimate(one, "d ~ x", "y", estimand="att") for one in copies])
            rows, truths = found.tidy()[:3], [risk1 - risk0, risk1, risk0]
            hits.append((rows.conf_low <= truths) & (truths <= rows.conf_high))
    return np.mean(hits, 0)


def pooled_events():
    for lacking in ("x", "y"):
        shares = ", ".join(f"{share:.1%}" for share in pooled_coverage(lacking, 1000))
        print(f"Imputing {lacking}, the difference and the two risks are covered in {shares}")

"""A wide set of analyses, written against the public interface of the release fc6aacf.

`python -m tests.released.analyses FILE`, with a release first on the path, stores what it gives.
"""

import gzip
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

import jaxps as ps
from tests.samples import MODEL, arrays, followed, good_overlap

DRAWS = ps.Bootstrap(12)
OUTCOME = "y ~ a + b"
SURVIVAL = ps.Survival("t", "e", times=[1, 15], horizon=10)
LEARNERS = ps.CrossFit(LogisticRegression(C=1e4, tol=1e-12), LinearRegression())


def rows(n=300):
    data, i = followed(n=n), np.arange(n)
    return data.assign(
        sick=1 * (data.y > 3.5),
        gappy=data.y.mask((i % 5 == 0) & (data.a > -0.5)),
        arm=data.d * (1 + i % 2),
        site=i % 14,
        pair=i // 2,
        half=i % 2,
        w=1 + i % 3,
        p=1 / (1 + np.exp(0.3 - 0.9 * data.a)),
    )


def deviation(y, weights):
    return jnp.sqrt(weights @ (y - weights @ y) ** 2)


def stored(result):
    draws = getattr(result, "draws", None)
    return {"json": result.to_dict(), "draws": None if draws is None else np.asarray(draws)}


def estimate(outcome="y", n=300, **options):
    return stored(ps.estimate(rows(n), MODEL, outcome, **options))


def contrast(outcome="y", **options):
    return stored(ps.contrast(rows(), "arm ~ a + b", outcome, reference=0, **options))


def resample(estimator, traced, **options):
    draw = partial(ps.resample, draws=12, **options)
    with jax.enable_x64(True):
        found = (jax.jit(draw) if traced else draw)(estimator, arrays(), jax.random.key(1))
        return {"estimate": np.array(estimator(arrays())), "draws": np.asarray(found.value)}


def simulate(estimators, design=good_overlap, **options):
    study = ps.simulate(design, estimators, 100, 6, **options)
    found = {"estimates": study.estimates, "status": study.status}
    errors = {"std_errors": study.std_errors, "intervals": study.intervals}
    return found | ({"drawn": errors} if "Bootstrap" in str(options) else errors)


def difference(sample):
    treated, controls = sample.weights * sample.d, sample.weights * (1 - sample.d)
    return sample.y @ (treated / treated.sum() - controls / controls.sum())


def curves():
    return {"curves": ps.estimate(rows(), MODEL, SURVIVAL).curves(times=[1, 5]).to_dict("list")}


def bounds():
    found = ps.estimate(rows(), MODEL, "y").sensitivity([1, 2], inference=DRAWS)
    return {"drawn": found.tidy().to_dict("list")}


def pooled():
    copies = [rows().assign(b=lambda f, i=i: f.b.mask(f.index % 9 == 0, i)) for i in (0, 1)]
    return {"json": ps.pool([ps.estimate(one, MODEL, "sick") for one in copies]).to_dict()}


TWO = {"ipw": ps.Estimator(), "aipw": ps.Estimator("aipw", "att"), "own": difference}
ANALYSES = {
    **{m: partial(estimate, method=m) for m in ("ipw", "ipw1", "ipw3", "nearest", "average")},
    **{m: partial(estimate, OUTCOME, method=m) for m in ("wls", "ra", "ipwra", "aipw", "pairs")},
    **{e: partial(estimate, estimand=e, inference=DRAWS) for e in ("att", "atc", "ato", "atm")},
    **{f: partial(estimate, n=120, fit=f) for f in ("entropy", "cbps", "tilting", "firth")},
    **{
        f"draws of {m}": partial(estimate, OUTCOME, 2000, method=m, inference=DRAWS)
        for m in ("wls", "aipw")
    },
    **{
        f"draws of {m.name}": partial(estimate, method=m, inference=DRAWS)
        for m in (ps.Stratify(), ps.Ridge(bandwidth=0.1))
    },
    "small aipw": partial(estimate, OUTCOME, 120, method="aipw", estimand="att"),
    "small ra": partial(estimate, "sick ~ a", 120, method="ra", outcome_link="logit"),
    "logit draws": partial(
        estimate, "sick ~ a + b", method="aipw", outcome_link="logit", inference=DRAWS
    ),
    "entropy draws": partial(estimate, fit="entropy", inference=DRAWS),
    "probit, capped": partial(estimate, link="probit", cap=3, stabilize=True, inference=DRAWS),
    "shrunk, trimmed": partial(estimate, shrink="fixed", trim="crump", inference=DRAWS),
    "chosen shrinkage": partial(estimate, shrink="cv", inference="analytic"),
    "bca": partial(estimate, "sick", inference=ps.Bootstrap(50, "bayesian", interval="bca")),
    "generalized": partial(
        estimate, OUTCOME, method="wls", inference=ps.Bootstrap(12, "generalized")
    ),
    "few events": partial(estimate, "sick", 120),
    "known score": partial(estimate, score="p", weights="w"),
    "jackknife": partial(estimate, "sick", cluster="site"),
    "many clusters": partial(estimate, n=2000, cluster="pair"),
    "cluster draws": partial(estimate, cluster="site", inference=DRAWS),
    "subgroups": partial(estimate, by="half"),
    "missing": partial(estimate, "gappy ~ a", method="aipw", missing_outcome="weight"),
    "missing draws": partial(estimate, "gappy", missing_outcome="weight", inference=DRAWS),
    "learners": partial(estimate, method="aipw", learners=LEARNERS, inference="analytic"),
    "survival": partial(estimate, SURVIVAL),
    "survival draws": partial(estimate, SURVIVAL, inference=DRAWS),
    "competing": partial(estimate, ps.Survival("t", "cause", cause=1), estimand="att"),
    "matched survival": partial(estimate, SURVIVAL, method="pairs"),
    "quantiles": partial(estimate, ps.Quantiles("y"), inference=DRAWS),
    "statistic": partial(estimate, ps.Statistic("y", deviation), inference="analytic"),
    "several means": partial(estimate, ["y", "sick"], inference=DRAWS),
    "several kinds": partial(estimate, ["y", SURVIVAL]),
    "arms": partial(contrast, "sick"),
    "arms' draws": partial(contrast, OUTCOME, method="aipw", inference=DRAWS),
    "arms' survival": partial(contrast, SURVIVAL, estimand="att", treated=2),
    "curves": curves,
    "bounds": bounds,
    "pooled": pooled,
    "resample": partial(resample, ps.Estimator("ipwra"), False),
    "traced resample": partial(resample, ps.Estimator(), True, cluster=np.arange(150) % 20),
    "simulate": partial(simulate, {"ipw": ps.Estimator(link="probit")}, ps.designs.Pohlmeier()),
    "simulate, analytic": partial(simulate, TWO, inference="analytic"),
    "simulate, draws": partial(simulate, TWO, inference=ps.Bootstrap(12, interval="bca")),
}


def run(name):
    """Return an analysis's results as JSON has them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.JaxpsWarning)
        return json.loads(json.dumps(ANALYSES[name](), default=lambda array: array.tolist()))


if __name__ == "__main__":
    text = json.dumps({name: run(name) for name in ANALYSES})
    Path(sys.argv[1]).write_bytes(gzip.compress(text.encode(), mtime=0))

"""How often the test of heterogeneity rejects a true null at 5%."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import jaxps as ps

WORKLOADS = ["heterogeneity"]

ANALYSES = {
    "ipw": (1500, {}),
    "ipw, separate scores": (1500, {"separate_scores": True}),
    "ipw, ATT, 450 rows": (450, {"estimand": "att"}),
    "pairs": (1500, {"method": ps.Pairs(caliper_sd=0.2)}),
    "pairs, separate scores": (1500, {"method": ps.Pairs(caliper_sd=0.2), "separate_scores": True}),
}
OUTCOMES = {"y": "effect", "binary": "effect", "Surv(t, e)": "hazard_ratio"}


def sample(rng, n):
    """Three uneven levels, which differ in their mean outcome and in nothing else."""
    (a, b), level = rng.normal(size=(2, n)), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    d = 1 * (rng.random(n) < special.expit(-1 + 0.5 * a - 0.3 * b))
    risk = 0.4 * a + 0.3 * b - 0.4 * d
    time, end = rng.exponential(10 * np.exp(-risk)), rng.uniform(2, 20, n)
    outcomes = {"y": risk + level / 2 + rng.normal(size=n), "binary": rng.logistic(size=n) < risk}
    outcomes |= {"t": np.minimum(time, end), "e": time < end}
    return pd.DataFrame({"a": a, "b": b, "d": d, "level": level, **outcomes})


def rejections(name, reps):
    (n, options), rejected = ANALYSES[name], []
    for rep in range(reps):
        rows = sample(np.random.default_rng([1, rep]), n)
        with warnings.catch_warnings(action="ignore", category=ps.JaxpsWarning):
            found = ps.estimate(rows, "d ~ a + b", list(OUTCOMES), by="level", **options)
        p_values = found.heterogeneity().set_index(["outcome", "term"]).p_value.sort_index()
        rejected.append([np.ravel(p_values[key])[0] < 0.05 for key in OUTCOMES.items()])
    return np.mean(rejected, 0)


def heterogeneity(reps=1000):
    print(f"Rejections in {reps:,} samples, in percent, for {', '.join(OUTCOMES)}")
    for name in ANALYSES:
        shares = "".join(f"{100 * share:6.1f}" for share in rejections(name, reps))
        print(f"  {name:<26}{shares}", flush=True)

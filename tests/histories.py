"""A small cohort whose treatment varies, and the definitions of its weights, row by row."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import jaxps as ps

TREATMENT, CENSORING = "a ~ I(t == 0) + lag(a) + ill + age", "lost ~ a + ill + age"
STABILISED = {"numerator": "a ~ I(t == 0) + lag(a)", "censoring_numerator": "lost ~ a"}


def visits(n=600, periods=5, seed=0, stops=True, starts=True, strength=1.0):
    rng, rows = np.random.default_rng(seed), []
    now = pd.DataFrame({"id": range(n), "age": rng.normal(size=n), "a": 0})

    def happens(log_odds):
        return 1 * (rng.logistic(size=len(now)) < log_odds)

    for t in range(periods):
        ill = happens(now.age / 2 - now.a)
        a = happens(strength * ill + now.age / 3 + (4 * now.a - 2.5 if t else -0.5))
        a = (a if stops else a | now.a) & (1 if starts or not t else now.a)
        lost = happens(ill - 3.5)
        died = happens(ill - a / 2 - 2.5) * (1 - lost)
        rows.append(now.assign(t=t, before=now.a, ill=ill, a=a, lost=lost, died=died))
        now = rows[-1][lost + died == 0][["id", "age", "a"]]
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)


def analyse(rows, treatment=TREATMENT, outcome="died", **options):
    options = {"id": "id", "period": "t", "censoring": CENSORING, "inference": None} | options
    return ps.longitudinal(rows, treatment, outcome, **options)


def weights_by_definition(rows, effect="per_protocol", grace=0, stabilised=False):
    """Return (2, rows) weights, going through each person's periods in turn."""
    first, never_stops = rows.t == 0, not (rows.before > rows.a).any()
    fitted = first if effect == "intention_to_treat" else (rows.before == 0) | (not never_stops)
    history = (
        "1" if effect == "intention_to_treat" else "I(t == 0)" + " + before" * (not never_stops)
    )

    def chance(formula, some):
        p = smf.logit(formula, rows[some]).fit(disp=0, tol=1e-12).predict(rows)
        return np.where(some, np.where(rows[formula.split()[0]] == 1, p, 1 - p), 1)

    p, u = chance(f"a ~ {history} + ill + age", fitted), chance(CENSORING, rows.t >= 0)
    if stabilised:
        p, u = p / chance(f"a ~ {history}", fitted), u / chance("lost ~ a", rows.t >= 0)
    found = np.zeros((2, len(rows)))
    for arm in (0, 1):
        for i, row in enumerate(rows.itertuples()):
            if not row.t:
                weight, inside = 1.0, True
            waits = arm == 1 and row.t < grace and not row.before
            weight /= (1 if waits else p[i]) * u[i]
            if effect == "as_treated" or (effect == "intention_to_treat" and not row.t):
                inside = row.a == arm
            elif effect == "per_protocol":
                inside = inside and (waits or row.a == arm)
            found[arm, i] = weight * inside * (1 - row.lost)
    return found


def risks_by_definition(rows, weights):
    hazards = [np.bincount(rows.t, w * rows.died) / np.bincount(rows.t, w) for w in weights]
    return 1 - np.cumprod(1 - np.array(hazards), 1)

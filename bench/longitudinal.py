"""A treatment that varies over time: the speed of draws, their scaling, and coverage."""

import time
import warnings

import numpy as np

import jaxps as ps
from bench import feedback, harness

WORKLOADS = ["period_draws", "period_scaling", "period_coverage", "period_coverage_long"]
PERSONS, PERIODS, RARE, TIMES = 20_000, 30, -6.2, [15, 30]


def _analysis(rows, inference, **options):
    options = {"censoring": feedback.CENSORING, "times": TIMES} | options
    with warnings.catch_warnings(action="ignore", category=ps.JaxpsWarning):
        return ps.longitudinal(
            rows,
            feedback.TREATMENT,
            "event",
            id="id",
            period="period",
            inference=inference,
            **options,
        )


def _statsmodels(rows):
    """Return a function of the persons' counts, with ready arrays and warm starts."""
    import statsmodels.api as sm

    rows = rows.sort_values(["id", "period"])
    person, period, a, lost, event = (rows[k].to_numpy(int) for k in list(rows)[:5])
    first, shared = period == 0, rows[feedback.COVARIATES.split(" + ")].to_numpy(float)
    ones, starts = np.ones(len(a)), np.flatnonzero(first)[person]
    models = [
        (a, np.column_stack([ones, first, np.roll(a, 1) * ~first, shared])),
        (lost, np.column_stack([ones, a, shared])),
    ]
    whole = [sm.Logit(*model).fit(disp=0).params for model in models]

    def within_person(values):
        sums = np.cumsum(values)
        return sums - (sums - values)[starts]

    arms = [(within_person(a != arm) == 0) & (lost == 0) for arm in (0, 1)]

    def risk_difference(counts):
        taken, logs = np.repeat(np.arange(len(a)), counts[person]), 0
        for (y, x), start in zip(models, whole, strict=True):
            coef = sm.Logit(y[taken], x[taken]).fit(start, disp=0).params
            logs += np.log1p(np.exp((1 - 2 * y) * (x @ coef)))
        weights = np.exp(within_person(logs)) * counts[person]
        sums = [[np.bincount(period, weights * arm * y) for y in (event, 1)] for arm in arms]
        never, always = (np.prod(1 - events / at_risk) for events, at_risk in sums)
        return never - always

    return risk_difference


def period_draws(draws=256):
    rows = feedback.frame(PERSONS, PERIODS, 0, RARE)

    def ours():
        return _analysis(rows, ps.Bootstrap(draws))

    first, peer, rng = harness.first_run(ours), _statsmodels(rows), np.random.default_rng(0)
    table = _analysis(rows, None).tidy().query("term == 'risk_difference'")
    harness.agree("statsmodels", peer(np.ones(PERSONS, int)), table.estimate.iloc[-1], 1e-6)

    def loop(count):
        return [peer(rng.multinomial(PERSONS, [1 / PERSONS] * PERSONS)) for _ in range(count)]

    title = f"{draws} draws of {PERSONS:,} persons, {PERIODS} periods and {len(rows):,} rows"
    harness.race(title, ours, first, {"statsmodels": harness.scaled(loop, 5, draws)}, 3)
    capped = {"inference": ps.Bootstrap(draws), "cap": ps.Percentiles(1, 99)}
    for name, options in (
        ("a cap at percentiles", capped),
        ("analytic", {"inference": "analytic"}),
    ):
        print(f"  {name:<28}{harness.warm_time(lambda o=options: _analysis(rows, **o), 1):9.4f} s")


def _at_size(persons, draws):
    rows = feedback.frame(persons, PERIODS, 0, RARE)
    inference = ps.Bootstrap(draws) if draws else "analytic"
    return harness.warm_time(lambda: _analysis(rows, inference), 1), harness.peak_gb()


def period_scaling():
    for persons in (PERSONS, 10 * PERSONS):
        for draws in (0, 256):
            seconds, peak = harness.in_new_process(_at_size, persons, draws)
            work = f"{draws} draws" if draws else "analytic"
            print(
                f"  {persons:>8,} persons, {work:<10}{seconds:6.1f} s, peak {peak:.1f} GB",
                flush=True,
            )


def period_coverage_long():
    period_coverage(1000, 3000, 30, first=1)


def period_coverage(samples=2000, persons=2000, periods=8, first=3):
    """Print how often each default interval holds the truth, and how often there is a warning."""
    analyses = {
        "per protocol": ({}, {}),
        "per protocol, grace 2": ({"grace": 2}, {"grace": 2}),
        "intention to treat": ({"effect": "intention_to_treat"}, {"only_first": True}),
    }
    for name, (options, strategy) in list(analyses.items())[:first]:
        never, always = (feedback.risks(periods, arm, **strategy) for arm in (0, 1))
        truth = {"risk0": never[-1], "risk1": always[-1]}
        truth |= {"risk_difference": always[-1] - never[-1], "risk_ratio": always[-1] / never[-1]}
        truth["rmst_difference"] = (never - always)[:-1].sum()
        covered, warned, start = [], 0, time.perf_counter()
        for seed in range(samples):
            rows = feedback.frame(persons, periods, seed)
            result = _analysis(rows, "auto", times=periods, **options)
            table = result.tidy().set_index("term")
            covered.append([table.conf_low[k] <= v <= table.conf_high[k] for k, v in truth.items()])
            warned += bool(result.warnings)
        shares = ", ".join(f"{k} {v:.1%}" for k, v in zip(truth, np.mean(covered, 0), strict=True))
        print(
            f"  {name}: {shares}; warned {warned / samples:.1%} "
            f"({time.perf_counter() - start:.0f} s)",
            flush=True,
        )

"""The LaLonde analysis that `jaxps demo` prints."""

import time

from jaxps import datasets
from jaxps.analysis.estimate import compare
from jaxps.inference.options import Bootstrap
from jaxps.render import text
from jaxps.results.describing import layouts
from jaxps.results.objects.interface import record_of

COVARIATES = "age + I(age**2) + educ + black + hisp + marr + nodegree + re74 + re75"


def demo(draws: int, seed: int) -> str:
    frame, experiment = datasets.lalonde(), datasets.lalonde_experiment()
    start = time.perf_counter()
    comparison = compare(
        frame,
        f"treat ~ {COVARIATES}",
        f"re78 ~ {COVARIATES}",
        ["ipw", "wls", "aipw"],
        estimand="att",
        inference=Bootstrap(draws, seed=seed),
    )
    seconds = time.perf_counter() - start
    raw, randomised = (
        data.re78[data.treat == 1].mean() - data.re78[data.treat == 0].mean()
        for data in (frame, experiment)
    )
    balance = layouts.balance(record_of(comparison["ipw"]), comparison["ipw"].balance())[0]
    return "\n\n".join(
        [
            "Effect of job training on the 1978 earnings of those trained, in dollars\n"
            f"LaLonde data: {frame.treat.sum()} NSW trainees, "
            f"{(frame.treat == 0).sum():,} CPS controls",
            comparison.summary(),
            f"The raw difference in means is {raw:,.0f}. "
            f"The randomised experiment found {randomised:,.0f}.",
            text.table(balance._replace(title="Means of the covariates, before and after ipw")),
            f"{draws:,} draws, each refitting the score, took {seconds:.1f} s with compilation.",
            "For a file of your own, see `jaxps estimate --help`.",
        ]
    )

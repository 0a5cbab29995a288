"""`longitudinal`: the effect of a treatment that varies over time."""

from collections.abc import Sequence
from typing import Literal

from jaxps.analysis.choosing import choose_inference
from jaxps.analysis.driver import analyse
from jaxps.choices import EffectName, InferenceName
from jaxps.data.periods.building import build
from jaxps.data.periods.periods import Protocol
from jaxps.engine.executors import Executor
from jaxps.errors import InputError, check_choice
from jaxps.estimators.estimator import CapChoice, Estimator
from jaxps.estimators.methods.over_time import OverTime
from jaxps.estimators.nuisances.pooled_logits import LOGITS
from jaxps.estimators.summaries.outcomes import Survival
from jaxps.findings import Finding, Option
from jaxps.inference.options import Bootstrap
from jaxps.inference.replicates import Replicates
from jaxps.kernels.periods.array_interface import check_grace
from jaxps.kernels.periods.histories import EFFECTS
from jaxps.results.objects.longitudinal import Longitudinal


def longitudinal(
    data: object,
    treatment: str,
    outcome: str,
    *,
    id: str,
    period: str,
    effect: EffectName = "per_protocol",
    grace: int = 0,
    censoring: str | None = None,
    numerator: str | None = None,
    censoring_numerator: str | None = None,
    cap: CapChoice = None,
    times: float | Sequence[float] | None = None,
    horizon: float | None = None,
    ties: Literal["efron", "breslow"] = "efron",
    treated: object = None,
    inference: InferenceName | Bootstrap | None = "auto",
    executor: Executor | None = None,
) -> Longitudinal:
    """Estimate the effect of a treatment that people start and stop, on the time to an event.

    A period runs: covariates, treatment, loss, event. Logits, pooled over the periods, give the
    chance of each row's treatment and of not being lost. A row's weight is the inverse of the
    product of those chances so far. Errors and draws take the person as the unit, and allow for
    every fit.

    Args:
        data: A pandas, Polars or Arrow data frame, or a dict of columns, with a row for each person
            and period until the event, a loss or the study's end, in any order.
        treatment: The formula of the treatment in a period, as in `"a ~ lag(a) + cd4 + age"`.
            `lag()` stays within a person. A formula is evaluated as code.
        outcome: The column that is 1 or yes in the period of the event, or an expression.
        id: The column that names the person.
        period: The column that numbers the periods, by ones, from the same number for everybody.
        effect: `"per_protocol"` compares always with never being treated. `"intention_to_treat"`
            compares the treatments of the first period, whatever follows. `"as_treated"` gives
            only the hazard ratio of the current treatment, in a marginal structural Cox model,
            which assumes that earlier treatments do not act on the hazard.
        grace: For `"per_protocol"`, how many periods one may wait before starting.
        censoring: The formula of the loss, as in `"lost ~ a + cd4"`, where `lost` is 1 in a period
            whose event is not seen. Without it, a history that stops is censored at random.
        numerator: A formula of the treatment whose chances stabilise the weights. It may use only
            the period and earlier treatments. With either numerator there are no rates.
        censoring_numerator: The same for the loss. It may use the current treatment too.
        cap: The largest weight allowed, or `Percentiles` at which to truncate both ends.
        times: The numbers of periods after which to compare the risks. By default the horizon.
        horizon: Where the restricted mean ends, as in `Survival`.
        ties: `"efron"` or `"breslow"`, for the hazard ratio.
        treated: The label of the treated, if the treatment is not 0/1, boolean or yes/no.
        inference: `"analytic"`, `"bootstrap"`, a `Bootstrap`, None, or `"auto"`, as in `estimate`.
        executor: A Dask client or a `concurrent.futures` executor that runs the draws.

    Returns:
        A `Longitudinal`: the `Result` of a survival outcome, with tables by period.

    Raises:
        InputError: An option cannot be used, or a history has a gap, a repeated period, a blank,
            or a row after its event or its loss.
        EstimationError: The data do not identify the effect.

    Examples:
        >>> data = {"id": np.arange(400) // 2, "t": [0, 1] * 200}
        >>> data["a"] = [0, 0, 0, 1, 1, 1, 1, 0] * 50
        >>> data["y"] = data["t"] * (data["id"] % 5 == 0)
        >>> result = ps.longitudinal(data, "a ~ 1", "y", id="id", period="t", inference=None)
        >>> result.curves(times=[2])[["arm", "survival"]].round(2)
           arm  survival
        0    0       0.8
        1    1       0.8
    """
    check_choice("effect", effect, EFFECTS)
    grace = check_grace(grace, effect)
    if censoring is None and censoring_numerator is not None:
        raise InputError("censoring_numerator= stabilises the weights of censoring=; give both.")
    if isinstance(inference, Replicates):
        raise InputError("longitudinal takes no survey's design, and so no Replicates.")
    if isinstance(inference, Bootstrap) and inference.scheme == "generalized":
        raise InputError(
            "scheme='generalized' is not for longitudinal. Use 'ordinary' or 'bayesian'."
        )
    for role, name in (("outcome", outcome), ("id", id), ("period", period)):
        if not isinstance(name, str) or not name.strip() or (role == "outcome" and "Surv(" in name):
            raise InputError(f"{role} must be the name of a column, not {name!r}.")
    if id == period:
        raise InputError("id and period must be different columns.")
    given = zip(LOGITS, (treatment, numerator, censoring, censoring_numerator), strict=True)
    formulas = {"treatment": treatment} | {name: text for name, text in given if text is not None}
    estimator = Estimator(OverTime(effect, grace), cap=cap)
    plan = choose_inference(estimator, inference)
    wanted = Survival(period, outcome, times, horizon, ties)
    for time in wanted.named_times[: None if horizon else -1]:
        if time < 1 or time % 1:
            raise InputError(
                f"times= and horizon= count whole periods from the start, from 1, and not {time:g}."
            )
    unused = not EFFECTS[effect].has_curves and (times is not None or horizon is not None)
    wanted = Survival(period, outcome, ties=ties) if unused else wanted
    problem = build(data, Protocol(id, period, effect, grace, formulas), wanted, treated)
    if unused:
        words = " has a hazard ratio and no risks, so the times are not used."
        problem.findings.append(Finding("no_curves", Option("effect", effect), words))
    return Longitudinal(analyse(problem, [estimator], [plan], "float64", executor)[0])

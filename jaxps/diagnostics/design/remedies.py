"""What else must change in a request for a recommended option to run, and to mean the same."""

from collections.abc import Iterator

from jaxps.data.formula.parsing import split
from jaxps.estimators.methods import METHODS
from jaxps.estimators.methods.stratification import Stratify
from jaxps.estimators.methods.weighting import Hajek
from jaxps.estimators.nuisances.fits import Regularized
from jaxps.estimators.nuisances.trimming import Between, Percentiles
from jaxps.findings import Option, Part, Remedy
from jaxps.kernels.arrays import as_array
from jaxps.results.record import Record

_STURMER = Percentiles(2.5, 97.5)
# The controls for each treated row of a rare exposure, and the treated for each fine stratum.
_RARE, _IN_A_STRATUM = 10, 10


def remedy(record: Record, name: str, value: object, *needs: Option) -> Remedy:
    return Remedy(name, value, needs=(*needs, *_needs(record, name, value)))


def trimming(record: Record, *needs: Option) -> Part | None:
    """Recommend a trimming rule that leaves most of the target population, if one does."""
    if record.estimator.trim is not None:
        return "tighter trimming"
    if (scores := record.fitted.scores) is None:
        return Remedy("trim", "crump", needs=needs)
    target, rows = record.fitted.target, map(as_array, (scores[1], record.problem.d, record.before))
    p, d, weights = rows
    # Fixed bounds leave little where one arm is rare, since all its scores are low.
    for rule, name in ((Between(), "crump"), (_STURMER, _STURMER)):
        if target[rule.keeps(p, d, weights)].sum() >= target.sum() / 2:
            return Remedy("trim", name, needs=needs)
    return None


def fine_strata(record: Record) -> Iterator[list[Part]]:
    """Recommend strata on the treated where they are rare, in place of plain weighting."""
    estimator, (controls, treated) = record.estimator, record.arm_sizes
    plain = estimator.cap is None and not estimator.stabilize and record.problem.observed is None
    fitting = isinstance(estimator.method, Hajek) and estimator.fit == "mle" and plain
    named = record.source.inference == "analytic" and not record.source.automatic
    if fitting and not named and _RARE * treated < controls and treated >= 10 * _IN_A_STRATUM:
        method = Stratify(min(int(treated) // _IN_A_STRATUM, 50), on="treated")
        att = Option("estimand", "att")
        yield [att, " and ", Remedy("method", method, needs=(att,))]


def _needs(record: Record, name: str, value: object) -> Iterator[Option]:
    estimator, problem = record.estimator, record.problem
    if name == "estimand" and estimator.stabilize:
        yield Option("stabilize", False)
    if name == "estimand" and record.source.focal is not None:
        yield Option("treated", None)
    if name != "method":
        return
    method = METHODS[str(value)]()
    if estimator.method.estimands[0] != method.estimands[0]:
        yield Option("estimand", estimator.estimand)
    # A regularised score may have more columns than an arm's regression could take.
    narrow = problem.x and len(problem.x.names) < problem.arm_sizes().min()
    fits = narrow or not isinstance(estimator.fit, Regularized)
    if method.has_outcome_model and problem.x and fits and not problem.has_outcome_covariates:
        names = set(problem.columns)
        left = split("outcome", str(problem.request.outcome), names)[0]
        right = split("treatment", problem.request.treatment, names)[1]
        yield Option("outcome", f"{left} ~ {right}")

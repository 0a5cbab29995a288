"""The findings about a quantile that lies far out, or within a block of tied values."""

from collections.abc import Iterator

from jaxps.findings import Finding, Option, Remedy
from jaxps.results.record import Record

# A block of ties is wide if it holds this many standard errors of the share below the quantile.
_WIDE = 3
# With fewer rows beyond a quantile, its interval covers under about 92% of the time.
_FEW_BEYOND = 5


def findings(record: Record) -> Iterator[Finding]:
    inference = record.source.inference
    if record.measure.name != "quantile" or inference is None or record.lone_arm is not None:
        return
    yield from _extreme(record)
    if getattr(inference, "interval", None) != "percentile":
        yield from _tied(record)


def _extreme(record: Record) -> Iterator[Finding]:
    levels = [float(one.measure.at or 0) for one in record.measures]
    sizes = record.weights.row_sizes.by_arm
    level, arm = max(levels, key=lambda at: abs(at - 0.5)), int(sizes.argmin())
    if (beyond := sizes[arm] * min(level, 1 - level)) < _FEW_BEYOND:
        yield Finding(
            "extreme_quantile",
            f"The {record.arm_name(arm)} arm has the equivalent of {beyond:.1f} rows beyond its "
            f"quantile at {level:g}, so that interval is too narrow. Choose levels nearer 0.5.",
        )


def _tied(record: Record) -> Iterator[Finding]:
    problem, tied = record.problem, []
    used = record.weights.used
    values, weights = problem.by_arm(problem.y, used), problem.by_arm(used, used)
    for one in record.measures:
        level = one.measure.at or 0
        for arm, size in enumerate(record.weights.row_sizes.by_arm):
            at_quantile = values[arm].astype(record.source.dtype) == one.values[arm]
            share = weights[arm][at_quantile].sum() / weights[arm].sum()
            if at_quantile.sum() > 1 and share > _WIDE * (level * (1 - level) / size) ** 0.5:
                tied.append((share, level, arm, one.values[arm]))
    if tied:
        share, level, arm, value = max(tied)
        needs = () if record.draws else (Option("method", "ipw"), Option("inference", "bootstrap"))
        yield Finding(
            "tied_quantile",
            f"In the {record.arm_name(arm)} arm, {share:.0%} of the weight lies on {value:.10g}, "
            f"the quantile at {level:g}. It moves in jumps, which this interval ignores. ",
            Remedy("interval", "percentile", of="Bootstrap", needs=needs),
            " allows for that.",
        )

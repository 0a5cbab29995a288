"""The estimates of imputed copies of one analysis, as one table."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import label, listing
from jaxps.findings import Finding
from jaxps.inference import rubin
from jaxps.inference.quantities import is_ratio
from jaxps.results import joint, tables
from jaxps.results.joint import Line
from jaxps.results.record import Record

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
# One quantity in each copy. An analysis that was not imputed is a single copy.
Across = Sequence[Line]


def _gathered(copies: Iterable[Iterable[Line]]) -> list[Across]:
    found = defaultdict[object, list[Line]](list)
    for line in (line for lines in copies for line in lines):
        found[line.record.source.group, line.name, line.key].append(line)
    return list(found.values())


def shared(copies: Sequence[Iterable[Line]]) -> list[Across]:
    """List the quantities that every copy has."""
    return [lines for lines in _gathered(copies) if len(lines) == len(copies)]


def tidy(records: Sequence[Record], level: float) -> pd.DataFrame:
    rows = shared(list(map(tables.tidy_lines, records)))
    found = table(rows, level)
    named = tables.with_subgroups(found.drop(columns="df"), records[0], [row[0] for row in rows])
    return named.assign(df=found.df)


def table(rows: Sequence[Across], level: float) -> pd.DataFrame:
    """Tabulate the quantities by Rubin's rules, or those of a single copy as they are."""
    copies = [joint.table(lines, level) for lines in zip(*rows, strict=True)]
    if len(copies) == 1:
        return copies[0]
    freedom = np.array(
        [[line.record.uncertainty.degrees_of_freedom(line.name) for line in row] for row in rows]
    ).T
    first = [row[0] for row in rows]
    ratios = np.array([is_ratio(line.record.measure, line.name) for line in first])
    centres, errors, lows, highs, p_values = np.array(
        [[one[name] for one in copies] for name in NUMBERS], float
    )
    with np.errstate(all="ignore"):
        errors[:, ratios] /= centres[:, ratios]
        for values in (centres, lows, highs):
            values[:, ratios] = np.log(values[:, ratios])
        found = rubin.combine(centres, errors, freedom.min(0))
        low, high, p_value = rubin.limits(
            rubin.Copies(centres, errors, lows, highs, p_values, freedom), level
        )
    # The copies' intervals of a risk keep within 0 and 1, and so should this one.
    own = np.array([not line.compares for line in first]) & (lows >= 0).all(0)
    risks = own & [line.record.events is not None for line in first]
    rates = own & [line.record.measure.name == "rate" for line in first]
    low = np.where(risks | rates, low.clip(0), low)
    high = np.where(risks & (highs <= 1).all(0), high.clip(None, 1), high)
    for values in (found.estimate, low, high):
        values[ratios] = np.exp(values[ratios])
    found.std_error[ratios] *= found.estimate[ratios]
    return copies[0].assign(**found._asdict(), conf_low=low, conf_high=high, p_value=p_value)


def balance(records: Sequence[Record]) -> pd.DataFrame:
    """Average each number over the copies. A pair of arms is the one that is most often worst."""
    every = pd.concat(list(map(tables.balance, records)))
    if every.empty or len(records) == 1:
        return every
    rules = {
        name: "mean" if values.dtype.kind == "f" else lambda pairs: pairs.mode().iloc[0]
        for name, values in every.items()
    }
    return every.groupby(level=0, sort=False).agg(rules)


def findings(records: Sequence[Record]) -> Iterator[Finding]:
    """Give each kind of warning in the words of the first copy that has it."""
    for code in dict.fromkeys(finding.code for one in records for finding in one.findings):
        own = [[f for f in one.findings if f.code == code] for one in records]
        numbers = [number for number, some in enumerate(own, 1) if some]
        place = f"{len(numbers)} of {len(records)} copies, as in copy {numbers[0]}"
        for finding in own[numbers[0] - 1]:
            yield finding if all(finding in some for some in own) else finding.prefixed(place)
    # A median that a copy does not reach is shown as not reached.
    lost = [
        " ".join(label(a) for a in (*first.key, first.record.source.group) if a is not None)
        for first, *others in _gathered(map(tables.tidy_lines, records))
        if len(others) + 1 < len(records) and first.record.measure.name != "median"
    ]
    if lost:
        message = f"Some copies have no estimate of {listing(lost)}, so there is no pooled one."
        if len({tuple(one.problem.summary.measures) for one in records}) > 1:
            message += " Their default horizons differ: give each the same times= in Survival."
        yield Finding("not_pooled", message)

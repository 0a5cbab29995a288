"""Reading and naming what is asked of an outcome in a data frame."""

import re
from collections.abc import Collection

from jaxps.data.formula.parsing import split
from jaxps.data.formula.spelling import QUOTED
from jaxps.data.reading.frames import label
from jaxps.errors import InputError
from jaxps.estimators.summaries.outcomes import Statistic, Summarized, Survival

Outcome = str | Summarized


def read_outcome(outcome: object, names: Collection[str]) -> tuple[str, Summarized | None]:
    """Return the formula of an outcome's values, and what is asked of them if not the mean."""
    if not isinstance(outcome, Summarized):
        left, covariates = split("outcome", outcome, names)
        if left in names or (survival := parse_survival(left)) is None:
            return str(outcome), None
        outcome = survival
    else:
        covariates = split("outcome", _values_of(outcome), names)[1]
    if covariates:
        raise InputError(
            f"{type(outcome).__name__} takes no outcome model, since the weights alone adjust it. "
            f"Leave out '~ {covariates}'. The treatment formula has the treatment on its left, and "
            "the confounders on its right. Use method='ipw' or 'pairs'."
        )
    return _values_of(outcome), outcome


def _values_of(outcome: Summarized) -> str:
    roles = ("time", "event") if isinstance(outcome, Survival) else ("outcome",)
    for role in roles:
        if getattr(outcome, role) is None:
            raise InputError(
                f"For a data frame, {type(outcome).__name__} needs {role}=, the name of a column."
            )
    return getattr(outcome, roles[0])


def outcome_name(outcome: Summarized | None, values: str) -> str:
    """Name an outcome, given the name of its values."""
    if isinstance(outcome, Survival):
        cause = "" if outcome.cause is None else f", cause={label(outcome.cause)}"
        entry = f"{outcome.entry}, " if outcome.entry else ""
        return f"Surv({entry}{values}, {outcome.event}{cause})"
    if isinstance(outcome, Statistic):
        own = getattr(outcome.function, "__name__", "")
        return f"{own if own.isidentifier() else 'statistic'} of {values}"
    return values if outcome is None else f"quantiles of {values}"


def parse_survival(text: str) -> Survival | None:
    """Read R's "Surv(time, event)" or "Surv(entry, exit, event)"; any other text gives None."""
    if not (call := re.fullmatch(r"\s*(?:survival::)?Surv\s*\((.*)\)\s*", text, re.DOTALL)):
        return None
    arguments, depth = [""], 0
    for piece in re.finditer(rf"{QUOTED}|.", call[1], re.DOTALL):
        depth += (piece[0] in ("(", "[")) - (piece[0] in (")", "]"))
        if piece[0] == "," and not depth:
            arguments.append("")
        else:
            arguments[-1] += piece[0]
    found = [re.fullmatch(r"\s*(?:(\w+)\s*=(?!=))?(.*)", one, re.DOTALL) for one in arguments]
    named = {one[1]: one[2].strip() for one in found if one and one[1]}
    rest = [one[2].strip() for one in found if one and not one[1]]
    roles = ("time", "event") if len(arguments) == 2 else ("time", "time2", "event")
    if len(arguments) != len(roles) or named.keys() - set(roles):
        raise InputError(
            f"Cannot read {text!r}. Write Surv(time, event) or, for delayed entry, Surv(entry, "
            "exit, event). Interval censoring is not served. Options such as times= stand apart "
            "from it."
        )
    *entry, time, event = (named.get(role) or (rest or [""]).pop(0) for role in roles)
    return Survival(time, event, entry=entry[0] if entry else None)

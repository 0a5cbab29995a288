"""The library's `outcome` from --outcome and the flags that say what to compare in it."""

import dataclasses
import pkgutil
import runpy
from collections.abc import Callable
from typing import Any

from jaxps.cli import flags
from jaxps.data.outcomes import Outcome, parse_survival
from jaxps.errors import InputError
from jaxps.estimators.summaries.outcomes import Quantiles, Statistic


def outcome(
    texts: list[str], asked: flags.Summaries, extras: flags.Extras
) -> Outcome | list[Outcome]:
    curves = extras.save_curves is not None
    options = {k: v for k, v in dataclasses.asdict(asked).items() if v not in (None, [])}
    levels, source = options.pop("quantiles", None), options.pop("statistic", None)
    if "times" in options:
        options["times"] = numbers("times", options["times"])
    if extras.gamma and (levels or source or any(map(parse_survival, texts))):
        raise InputError(
            "--gamma bounds a difference in means only. For a hazard ratio, use --e-value."
        )
    has_flags = options or curves or levels or source
    survival = [parse_survival(text) if has_flags else None for text in texts]
    if (options or curves) and not any(survival):
        flag = next(iter(options), "save-curves").replace("_", "-")
        raise InputError(f'--{flag} needs a time to an event, as in --outcome "Surv(days, died)".')
    if levels and source:
        raise InputError("Give --quantiles or --statistic, not both.")
    if (levels or source) and all(survival):
        flag = "--quantiles" if levels else "--statistic"
        raise InputError(f"{flag} does not allow for censoring. Use --times or --horizon.")
    function = _function(source) if source else None

    def plain(text: str) -> Outcome:
        if levels:
            return Quantiles(text, numbers("quantiles", levels))
        return Statistic(text, function) if function else text

    found = [
        dataclasses.replace(own, **options) if own else plain(text)
        for text, own in zip(texts, survival, strict=True)
    ]
    return found if len(found) > 1 else found[0]


def numbers(flag: str, texts: list[str]) -> list[float]:
    try:
        return [float(word) for text in texts for word in text.split(",")]
    except ValueError:
        raise InputError(
            f"--{flag} takes numbers between commas, not {','.join(texts)!r}."
        ) from None


def _function(source: str) -> Callable[[Any, Any], Any]:
    place, _, name = source.rpartition(":")
    if not place:
        raise InputError(f"--statistic takes FILE.py:FUNCTION or MODULE:FUNCTION, not {source!r}.")
    try:
        if not place.endswith(".py"):
            return pkgutil.resolve_name(source)
        names = runpy.run_path(place)
    except Exception as error:  # The file is the user's code, and may raise anything.
        raise InputError(f"Cannot load {source!r}: {type(error).__name__}: {error}") from error
    if name not in names:
        raise InputError(f"{place} defines no {name!r}.")
    return names[name]

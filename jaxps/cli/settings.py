"""The library's arguments from the words and numbers of a command line."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxps.cli import flags
from jaxps.cli.outcomes import numbers
from jaxps.errors import InputError, check_choice
from jaxps.estimators.methods import METHODS
from jaxps.estimators.nuisances.elastic_net import ElasticNet
from jaxps.estimators.nuisances.fits import FITS
from jaxps.estimators.nuisances.shrinkage import SHRINKS
from jaxps.estimators.nuisances.trimming import TRIMS, Percentiles
from jaxps.estimators.validation import refuse_misplaced
from jaxps.inference.options import Bootstrap
from jaxps.inference.replicates import Replicates
from jaxps.io import files


def table(source: flags.Source) -> object:
    options = dataclasses.asdict(source)
    return files.read_table(options.pop("file"), **options)


def design(
    method: str,
    typed: flags.Design,
    overlap: flags.Overlap,
    matching: flags.Matching,
    averaging: flags.Averaging,
) -> dict[str, Any]:
    """The keywords that `estimate`, `contrast` and `weigh` share. They check the words."""
    refuse_misplaced("method", method)
    fields = dataclasses.asdict(matching) | _averaging(averaging)
    # --strata counts those of a method, or names a survey's.
    counts = [word for word in matching.strata or [] if word.removeprefix("-").isdecimal()]
    columns = [word for word in matching.strata or [] if word not in counts]
    fields["strata"] = int(counts[-1]) if counts else None
    fields["calipers"] = _calipers(matching.calipers or []) or None
    shrink = _number_or_word(overlap.shrink)
    shrinkage = {
        name.removeprefix("shrink_"): value
        for name, value in dataclasses.asdict(overlap).items()
        if name.startswith("shrink_")
    }
    trim = _limits("trim", overlap.trim) if "," in (overlap.trim or "") else overlap.trim
    choices = dataclasses.asdict(typed)
    penalties = {name: choices.pop(name) for name in ("penalty", "l1_ratio", "exempt")}
    choices |= {
        "strata": columns[-1] if columns else None,
        "cap": _limits("cap", typed.cap),
        "fit": _configured("fit", typed.fit, {**FITS, "lasso": ElasticNet}, penalties),
        "method": _configured("method", method, METHODS, fields),
        "shrink": _configured("shrink", shrink, SHRINKS, shrinkage),
        "trim": _configured("trim", trim, TRIMS, {"k": overlap.trim_k}),
    }
    return {name: value for name, value in choices.items() if value is not None}


def protocol(typed: flags.Protocol, output: flags.Output, curves: bool) -> dict[str, Any]:
    if output.save_matches:
        raise InputError("--save-matches is not for longitudinal, which matches nobody.")
    if curves and typed.effect == "as_treated":
        raise InputError("--effect as_treated has no curves for --save-curves to write.")
    times = numbers("times", typed.times or []) or None
    return dataclasses.asdict(typed) | {"cap": _limits("cap", typed.cap), "times": times}


def inference(
    name: str, keep_draws: bool, draws: flags.Draws, replication: flags.Replication
) -> str | Bootstrap | Replicates | None:
    check_choice("inference", name, ("auto", "analytic", "bootstrap", "none"))
    given = {name: value for name, value in dataclasses.asdict(draws).items() if value is not None}
    names, scale, rho, df = dataclasses.astuple(replication)
    if names:
        if keep_draws:
            raise InputError("--save-draws is for a bootstrap, which --replicates replace.")
        if given or name != "auto":
            raise InputError("--replicates give the errors, so leave out any other inference.")
        scales: Any = [_number_or_word(word) for word in (scale or "").split(",") if word]
        columns, scale = (a if a[1:] else next(iter(a), None) for a in (names, scales))
        return Replicates(columns, scale, rho=rho, df=df)  # type: ignore[arg-type]
    if (scale, rho, df) != (None, None, None):
        raise InputError("--scale, --rho and --df are for --replicates.")
    if name == "bootstrap" or (name == "auto" and (given or keep_draws)):
        return Bootstrap(**given)
    if given or keep_draws:
        raise InputError(f"The bootstrap's options do not apply to --inference {name}.")
    return None if name == "none" else name


def _limits(flag: str, text: str | None) -> object:
    """Read a number, two numbers, or percentiles. A single percentile is the upper one."""
    if text is None:
        return None
    words = [word.strip() for word in text.split(",")]
    values: list[Any] = [_number_or_word(word.removesuffix("%")) for word in words]
    if "%" not in text:
        return tuple(values) if values[1:] else values[0]
    if len(words) > 2 or not all(word.endswith("%") for word in words):
        raise InputError(f"--{flag} takes two percentiles, as 1%,99%, not {text!r}.")
    return Percentiles(*[0, *values][-2:])


def _calipers(texts: list[str]) -> dict[str, object]:
    widths = {}
    for text in texts:
        name, _, width = (part.strip() for part in text.rpartition("="))
        if not name or name in widths:
            raise InputError(
                f"--calipers takes a column and its width, as in 'age=5', once for each column, "
                f"not {text!r}."
            )
        widths[name] = _number_or_word(width)
    return widths


def _averaging(given: flags.Averaging) -> dict[str, object]:
    fields = dataclasses.asdict(given)
    texts, nested = fields.pop("candidate") or [], fields.pop("nested")
    if texts and nested:
        raise InputError("Give --candidate or --nested, not both.")
    lists = [[term.strip() for term in text.split(";") if term.strip()] for text in texts]
    return fields | {"candidates": lists or ("nested" if nested else None)}


def _number_or_word(text: object) -> object:
    try:
        return float(text) if isinstance(text, str) else text
    except ValueError:
        return text


def _configured(
    option: str, name: object, classes: Mapping[str, Any], fields: Mapping[str, object]
) -> object:
    """classes[name](**fields), or the name as it is if no field was given."""
    given = {k: _number_or_word(value) for k, value in fields.items() if value not in (None, [])}
    if not given:
        return name

    def flag(field: str) -> str:
        if field == "candidates":
            return "--nested" if given.get(field) == "nested" else "--candidate"
        prefix = "" if option in ("method", "fit") else f"{option}-"
        return f"--{prefix}{field.replace('_', '-')}"

    if isinstance(name, str):
        check_choice(option, name, classes)
    kind = classes.get(str(name))
    accepted = (
        {field.name for field in dataclasses.fields(kind)} if isinstance(kind, type) else set()
    )
    if extra := [field for field in given if field not in accepted]:
        own = ", ".join(flag(field) for field in fields if field in accepted)
        raise InputError(
            f"{flag(extra[0])} does not apply to --{option} {name or '(not given)'}."
            + (f" It takes {own}." if own else "")
        )
    assert kind is not None
    try:
        return kind(**given)
    except InputError as error:
        # Only here is it known that "k must be" is about --trim-k, and not --k.
        field, _, rest = str(error).partition(" ")
        raise InputError(f"{flag(field)} {rest}" if field in given else str(error)) from None

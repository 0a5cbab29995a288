"""The library's messages, with flags in place of Python's arguments.

A finding holds its options as data. An error is text, in which the library writes `name='value'`,
`name=` and `Class(field=value)`. It quotes what comes from the data, and that is left as it is.
"""

import ast
import dataclasses
import re
import shlex
import sys

from jaxps.cli import flags
from jaxps.findings import Option

_GROUPS = (
    flags.Source,
    flags.Design,
    flags.Overlap,
    flags.Matching,
    flags.Averaging,
    flags.Draws,
    flags.Summaries,
    flags.Extras,
    flags.Replication,
    flags.Protocol,
)
_NAMES = {field.name for group in _GROUPS for field in dataclasses.fields(group)} | {
    *("treatment", "outcome", "method", "cluster", "by", "outcome_link", "inference", "level"),
    *("candidates", "executor", "table", "reps", "checkpoint", "missing_outcome", "levels"),
    *("separate_scores", "variables", "medians", "columns"),
}
# A spline has an argument of this name too.
_NAMES.remove("df")
_RENAMED = {"executor": "scheduler", "candidates": "candidate", "levels": "quantiles"}
_RENAMED["columns"] = "replicates"
# What a call stands for, and the prefix of its fields' flags.
_CALLS = {
    "Bootstrap": ("", ""),
    "contrast": ("", ""),
    "FixedShrink": ("--shrink fixed", "shrink_"),
    "MseShrink": ("--shrink mse", "shrink_"),
    "MinMaxTrim": ("--trim minmax", "trim_"),
    "LocalLinear": ("--method local_linear", ""),
}
_METHODS = ("Average", "Kernel", "Nearest", "Pairs", "Radius", "Ridge", "Stratify")
_CALLS |= {name: (f"--method {name.lower()}", "") for name in _METHODS}

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|True|False|None|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|\([-\d., ]+\)"
_SETTING = rf"(\w+)=({_VALUE})?(?![\w=/])"
# Text of the user's that the library does not quote: "column = level" and "(column: count)".
_UNQUOTED = r"(?<= = )[^:]*?(?=[:.] |$)|\([^()]*: [\d,]+\)"
_PIECES = rf"""
    (?<![\w/.=-])(?:
        {_QUOTED}
        | (?:\w+=)?(?P<call>{"|".join(_CALLS)})\((?P<fields>(?:{_QUOTED}|[^()'"])*)\)
            (?:[ ]or[ ]--[\w-]+)?
        | (?P<setting>{_SETTING})
            (?P<others>(?:(?:,|[ ]or)[ ]'\w+')*)
            (?:[ ]\(--[^()]*\))?
        | ^(?P<subject>\w+)(?=[ ](?:must|needs)[ ])
    )
"""


def as_flag(part: Option | Exception) -> str:
    if not isinstance(part, Option) or dataclasses.is_dataclass(part.value):
        return re.sub(r"(\w+)=Percentiles\((\S+), (\S+)\)", r"--\1 \2%,\3%", in_flags(str(part)))
    return _flag(part.name, repr(part.value))


def in_flags(message: str) -> str:
    # A file's name, for one, is not quoted, but it was typed.
    typed = (re.sub(r"^--[\w-]+=", "", word) for word in sys.argv[1:])
    own = sorted((re.escape(word) for word in typed if re.search(r"\w[=(]", word)), reverse=True)
    return re.sub("|".join([*own, _UNQUOTED, f"(?x:{_PIECES})"]), _replace, message)


def _replace(found: re.Match[str]) -> str:
    if found["call"]:
        start, prefix = _CALLS[found["call"]]
        settings = re.findall(_SETTING, found["fields"])
        fields = [_flag(prefix + name, value) for name, value in settings]
        return " ".join([start, *fields]).strip() or "--inference bootstrap"
    name, _, value = (found["setting"] or found["subject"] or "").partition("=")
    if name not in _NAMES:
        return found[0]
    return _flag(name, value) + (found["others"] or "").replace("'", "")


def _flag(name: str, written: str) -> str:
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    try:
        value = ast.literal_eval(written or "True")
    except (SyntaxError, ValueError):
        value = written[1:-1]
    if (name, value) == ("candidates", "nested"):
        return "--nested"
    if value is True:
        return flag
    if value is False or value is None:
        opposites = {"stratify": "--no-stratify", "inference": "--inference none"}
        return opposites.get(name, f"no {flag}")
    words = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
    # Python's quotes keep a control character in a label from reaching the terminal.
    return f"{flag} {shlex.quote(words) if words.isprintable() else written}"

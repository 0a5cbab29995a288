"""What Typer lacks: flags that commands share, and a help page in sections."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from typing import Any

import typer
from typer.core import TyperCommand


class Section(StrEnum):
    """The headings of a help page, in their order."""

    COMMON = "Common options"
    COLUMNS = "Columns and arms"
    OUTCOMES = "Survival, quantiles and other statistics"
    MODELS = "Models"
    OVERLAP = "Against poor overlap"
    MATCHING = "Matching and strata"
    AVERAGING = "Model averaging (--method average)"
    INFERENCE = "Inference"
    SURVEYS = "Surveys and subsets"
    CONFOUNDING = "Hidden confounding"
    READING = "Reading the file, if its format cannot be told"
    SAVING = "Saving"
    OTHER = "Other options"

    def flag(self, placeholder: str | None, text: str, *names: str) -> object:
        """An option of this section; a switch has no placeholder."""
        return typer.Option(*names, help=text, metavar=placeholder, rich_help_panel=self)


class Sectioned(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {s: [] for s in ("Arguments", *Section)}
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else Section.OTHER
            if entry := parameter.get_help_record(ctx):
                sections[getattr(parameter, "rich_help_panel", None) or usual].append(entry)
        for heading, entries in sections.items():
            if entries:
                with formatter.section(heading):
                    formatter.write_dl(entries, col_max=24)


def unpacked(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each field of a dataclass argument as a flag, and gather them again for a call."""
    groups: dict[str, type] = {}
    flags: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(kind := parameter.annotation, type) and dataclasses.is_dataclass(kind):
            groups[name] = kind
            flags += inspect.signature(kind).parameters.values()
        else:
            flags.append(parameter)

    @functools.wraps(command)
    def call(**values: object) -> None:
        gathered = {
            name: kind(**{field.name: values.pop(field.name) for field in dataclasses.fields(kind)})
            for name, kind in groups.items()
        }
        command(**values, **gathered)

    signature = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])
    call.__dict__["__signature__"] = signature
    call.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return call

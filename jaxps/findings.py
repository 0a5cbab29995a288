"""A doubt about a result: a stable code, a sentence, and the options that would help, as data."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """An argument that a sentence names. Python and the command line each spell it their way.

    Attributes:
        of: the class whose argument it is, if the sentence names that too.
    """

    name: str
    value: object
    of: str = ""

    def __str__(self) -> str:
        setting = f"{self.name}={self.value!r}"
        return f"{self.of}({setting})" if self.of else setting


@dataclass(frozen=True)
class Remedy(Option):
    """An option that the sentence recommends, with any others that it needs."""

    needs: tuple[Option, ...] = ()


# An error is quoted with its own wording.
Part = str | Option | Exception
Spelling = Callable[[Option | Exception], str]


class Finding:
    """One warning of a result.

    Attributes:
        code: a word such as "poor_overlap", which stays the same when the wording changes.
    """

    def __init__(self, code: str, *parts: Part) -> None:
        self.code, self._parts = code, parts

    @property
    def message(self) -> str:
        """The warning in words."""
        return self.spelled(str)

    @property
    def remedies(self) -> list[dict[str, object]]:
        """The changes that it recommends, each as a dict from options to values."""
        found = (part for part in self._parts if isinstance(part, Remedy))
        return [{one.name: one.value for one in (*part.needs, part)} for part in found]

    def spelled(self, spell: Spelling) -> str:
        return "".join(part if isinstance(part, str) else spell(part) for part in self._parts)

    def prefixed(self, place: str) -> "Finding":
        return Finding(self.code, f"For {place}: ", *self._parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Finding) and self.message == other.message

    def __hash__(self) -> int:
        return hash(self.message)

    def __repr__(self) -> str:
        return f"Finding({self.code!r}, {self.message!r})"


def joined(separator: str, phrases: Iterable[Iterable[Part]]) -> list[Part]:
    return [part for phrase in phrases for part in (separator, *phrase)][1:]

"""Numbers as a paper prints them."""

import math
from collections.abc import Iterable

_MOST_DECIMALS = 8
_LARGEST_IN_FULL = 1e12


def decimals(scale: float, digits: int) -> int:
    """How many decimals show a number of this size to so many significant digits."""
    if not math.isfinite(scale) or scale == 0:
        return digits - 1
    return max(0, digits - 1 - math.floor(math.log10(abs(scale))))


def largest(values: Iterable[float]) -> float:
    """The largest finite magnitude, or zero."""
    return max((abs(value) for value in values if math.isfinite(value)), default=0.0)


def fixed(value: float, places: int) -> str:
    """NaN is blank, zero has no sign, and only extreme sizes get an exponent."""
    if math.isnan(value):
        return ""
    if places > _MOST_DECIMALS or abs(value) >= _LARGEST_IN_FULL:
        return f"{value:z.3e}"
    return f"{value:z,.{places}f}"


def significant(value: float, digits: int = 3) -> str:
    """For a sentence, where trailing zeros would be noise."""
    if math.isinf(value):
        return "infinite"
    in_full = 10**digits <= abs(value) < _LARGEST_IN_FULL
    return f"{value:,.0f}" if in_full else f"{value:z.{digits}g}"


def p_value(p: float) -> str:
    return "<0.001" if p < 0.001 else fixed(p, 3)


def on_the_point(cells: list[str]) -> list[str]:
    """Pad numbers so that their decimal points line up when they are aligned to the right."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [cell + " " * (longest - tail) for cell, tail in zip(cells, tails, strict=True)]


def places_for(value: float, low: float, high: float, is_ratio: bool) -> int:
    """Return the decimals that show two digits of an interval, or two places of a ratio."""
    reach = largest([high - value, value - low])
    if is_ratio:
        least = min(a for a in (value, low, 1) if a > 0)
        return min(max(2, decimals(reach or 1, 1), decimals(least, 1)), 4)
    if reach <= 1e-9 * abs(value) or not reach:
        return decimals(value, 3)
    return decimals(reach, 2)


def with_interval(value: float, low: float, high: float, places: int, lead: str = "") -> str:
    """Write "1.12 (0.98 to 1.28)". An end that is not reached is "NR"."""
    if math.isnan(low) or math.isnan(high):
        return fixed(value, places)
    ends = ("NR" if math.isinf(end) else fixed(end, places) for end in (low, high))
    return f"{fixed(value, places)} ({lead}{' to '.join(ends)})"


def capitalised(text: str) -> str:
    """Start with a capital, unless the first word has its own case or is a column's code."""
    first = text.partition(" ")[0].rstrip(",")
    return text[0].upper() + text[1:] if first.isalpha() and first.islower() else text

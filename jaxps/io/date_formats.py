"""Numbers that a display format of Stata, SPSS or SAS marks as dates.

pyreadstat converts only the commonest formats, and leaves the rest counting from 1960 or 1582.
"""

import re

import numpy as np
import pandas as pd

_DAY, _SECOND = 86_400_000, 1000
_SAS_DAYS = (
    r"DATE|DAY|DDMMYY[BCDNPS]?|MMDDYY[BCDNPS]?|YYMMDD[BCDNPS]?|(MMYY|YYMM|YYQR?)[CDNPS]?|YYMON"
    r"|MONYY|MONTH|MONNAME|DOWNAME|QTRR?|YEAR|JULIAN|JULDAY|WEEKDAY|WEEK[UVW]|(WEEK|WORD)DAT[EX]"
    r"|(E|B|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_SECONDS = (
    r"DATETIME|M?DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[NTXZ]"
    r"|NLDATM[A-Z]*|EURDFDT"
)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(E|B|IS)8601T[MZ]"
_WIDTH = r"\d*\.?\d*"
# A format's pattern, the origin of its numbers (None for a duration), and their unit in
# milliseconds.
_Formats = list[tuple[str, str | None, int]]
_STATA: _Formats = [(r"%-?t?d.*", "1960-01-01", _DAY), (r"%-?t[cC].*", "1960-01-01", 1)]
_SPSS: _Formats = [
    (rf"([AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS){_WIDTH}", "1582-10-14", _SECOND),
    (rf"[DM]?TIME{_WIDTH}", None, _SECOND),
]
_SAS: _Formats = [
    (rf"(?i)({_SAS_DAYS}){_WIDTH}", "1960-01-01", _DAY),
    (rf"(?i)({_SAS_SECONDS}){_WIDTH}", "1960-01-01", _SECOND),
    (rf"(?i)({_SAS_TIMES}){_WIDTH}", None, _SECOND),
]
_FORMATS = {".dta": _STATA, ".sas7bdat": _SAS, ".xpt": _SAS}
_PERIODS_IN_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}


def as_dates(column: pd.Series, kind: str, display: str) -> pd.Series:
    """Return the column as dates or durations if its format says so, and otherwise as it is."""
    period = re.match(r"%-?t([wmqh])", display)
    found = [one for one in _FORMATS.get(kind, _SPSS) if re.fullmatch(one[0], display)]
    numeric = "floating", "integer", "mixed-integer-float"
    if not (period or found) or pd.api.types.infer_dtype(column) not in numeric:
        return column
    numbers = column.to_numpy(float, na_value=np.nan)
    if period:
        return pd.Series(_first_days(numbers, _PERIODS_IN_A_YEAR[period[1]]))
    _, origin, unit = found[0]
    passed = np.round(numbers * unit).astype("timedelta64[ms]")
    return pd.Series(passed if origin is None else np.datetime64(origin) + passed)


def _first_days(periods: np.ndarray, in_a_year: int) -> np.ndarray:
    """Stata counts periods from the start of 1960, and begins its weeks anew every year."""
    years, within = np.divmod(np.floor(periods), in_a_year)
    months, days = (0, 7 * within) if in_a_year == 52 else (within * 12 / in_a_year, 0 * within)
    first = np.datetime64("1960-01") + (12 * years + months).astype("timedelta64[M]")
    return first.astype("datetime64[ms]") + days.astype("timedelta64[D]")

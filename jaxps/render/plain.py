"""Results as values that strict JSON can hold."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd


def json_ready(fields: Mapping[str, object]) -> dict[str, object]:
    """Frames become lists of rows, NaN becomes None, and an infinity "inf" or "-inf"."""
    return {str(key): _value(item) for key, item in fields.items()}


def _value(value: object) -> object:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("records")
    if isinstance(value, Mapping):
        return json_ready(value)
    if isinstance(value, list | tuple):
        return [_value(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)

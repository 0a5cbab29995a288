"""`C` and `factor`, with their levels checked."""

from typing import Any

import numpy as np
import pandas as pd

from jaxps.data.reading.frames import listing


def coded(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> object:
    """formulaic's C, which would give a value outside the levels the omitted level's zeros."""
    from formulaic.transforms import C

    if isinstance(contrasts, list | tuple) and np.ndim(contrasts) == 1:
        raise ValueError("give the levels with levels=")
    if levels is not None:
        levels = _checked_levels(data, levels)
    return C(data, contrasts, levels=levels, **options)


def _checked_levels(data: Any, levels: Any) -> list[Any]:
    levels, held = [levels] if np.isscalar(levels) else list(levels), pd.Series(data)
    if len(set(levels)) < len(levels):
        raise ValueError("levels= names a level twice")
    if len(outside := held[~held.isin(levels)].dropna().unique()):
        raise ValueError(
            f"levels= leaves out {listing(outside.tolist())}. List every value, or leave such rows "
            "out of the data"
        )
    # As the column spells them, so that a level has one name in the model and in the balance.
    return [float(level) for level in levels] if held.dtype.kind == "f" else levels


def factor(data: Any, second: Any = None, labels: Any = None, **options: Any) -> object:
    """R's factor(x, levels, labels), which takes the options of C too."""
    is_list = isinstance(second, list | tuple | range) and np.ndim(second) == 1
    options = ({"levels": second} if is_list else {"contrasts": second}) | options
    if labels is not None:
        levels = options.get("levels", sorted(pd.Series(data).unique()))
        if len(labels) != len(levels := _checked_levels(data, levels)):
            raise ValueError(f"labels= needs a name for each of the {len(levels)} levels")
        data = pd.Series(data).astype(object).map(dict(zip(levels, labels, strict=True)))
        options["levels"] = list(dict.fromkeys(labels))
    return coded(data, **options)

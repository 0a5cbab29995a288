"""What an analysis of persons and periods asks for, and keeps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxps.data.periods.tiles import Tiling
from jaxps.kernels.fitting.design import DesignMatrix
from jaxps.kernels.periods.histories import Histories


class Protocol(NamedTuple):
    """The columns of the person and of the period, the effect, and each logit's formula by name."""

    id: str
    period: str
    effect: str
    grace: int
    formulas: dict[str, str]


@dataclass(frozen=True)
class Periods:
    """The periods of a problem's persons.

    Attributes:
        designs: of the logits, on the flattened tiles.
        covariates: by name, the standardised tiles of the columns that should be balanced.
        places: the position in the input of each of the tiling's rows.
        origin: what the data call the first period.
    """

    protocol: Protocol
    histories: Histories
    designs: dict[str, DesignMatrix]
    covariates: dict[str, np.ndarray]
    tiling: Tiling
    places: np.ndarray
    persons: int
    origin: int

    def by_input_row(self, tiles: np.ndarray) -> np.ndarray:
        """Line up values with the input; NaN where a file has a row without data."""
        values = np.full(self.places[-1] + 1, np.nan)
        values[self.places] = tiles.ravel()[self.tiling.position]
        return values

"""Simulation designs, from papers or your own data. Each is a pure function (key, n) -> Sample."""

from jaxps.data.plasmode import Plasmode
from jaxps.simulation.studies.frolich_design import Frolich
from jaxps.simulation.studies.kang_schafer_design import KangSchafer
from jaxps.simulation.studies.kitagawa_muris_design import KitagawaMuris
from jaxps.simulation.studies.li_lawson_design import LiLawson
from jaxps.simulation.studies.pohlmeier_design import Pohlmeier

__all__ = ["Frolich", "KangSchafer", "KitagawaMuris", "LiLawson", "Plasmode", "Pohlmeier"]

"""A plant from a log. `identification.from_log` has the code."""

from sb3_ramu.identification.from_log.pipeline import fit_plant
from sb3_ramu.identification.from_log.plant import FittedPlant

__all__ = ["FittedPlant", "fit_plant"]

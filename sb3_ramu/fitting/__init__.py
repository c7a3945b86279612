"""A plant from a log. `pipeline` joins the stages."""

from sb3_ramu.fitting.pipeline import fit_plant
from sb3_ramu.fitting.plant import FittedPlant

__all__ = ["FittedPlant", "fit_plant"]

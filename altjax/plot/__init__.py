"""Pictures, on matplotlib. Each function takes `ax=`, or makes a figure, and returns the axes."""

from altjax.plot._curves import hazard, reliability, unreliability
from altjax.plot._life_stress import life_stress
from altjax.plot._optima import certificate, criterion
from altjax.plot._plans import plan
from altjax.plot._probability import probability, residuals
from altjax.plot._readings import paths
from altjax.plot._studies import estimates, heat_map, operating_characteristic

__all__ = [
    "certificate",
    "criterion",
    "estimates",
    "hazard",
    "heat_map",
    "life_stress",
    "operating_characteristic",
    "paths",
    "plan",
    "probability",
    "reliability",
    "residuals",
    "unreliability",
]

"""Pictures, on matplotlib. Each function takes `ax=`, or makes a figure, and returns the axes."""

from altjax.plot._fits import life_stress, probability, residuals
from altjax.plot._plans import certificate, criterion, plan
from altjax.plot._studies import estimates, heat_map, operating_characteristic

__all__ = [
    "certificate",
    "criterion",
    "estimates",
    "heat_map",
    "life_stress",
    "operating_characteristic",
    "plan",
    "probability",
    "residuals",
]

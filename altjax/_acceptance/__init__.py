"""Acceptance sampling: risks, costs, schemes and their calibration."""

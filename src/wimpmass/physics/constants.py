"""Constants (CODATA 2018) in the project's units: keV, GeV, km/s, kg·day, cm²."""

from wimpmass.kernels.kinematics import KEV_PER_GEV, SPEED_OF_LIGHT

__all__ = [
    "ATOMIC_MASS_UNIT",
    "CM_PER_KM",
    "GEV_PER_KG",
    "HBAR_C",
    "KEV_PER_GEV",
    "PROTON_MASS",
    "SECONDS_PER_DAY",
    "SPEED_OF_LIGHT",
]

ATOMIC_MASS_UNIT = 0.93149410  # GeV
PROTON_MASS = 0.93827209  # GeV
HBAR_C = 0.1973269804  # GeV fm
GEV_PER_KG = 5.609588604e26
CM_PER_KM = 1e5
SECONDS_PER_DAY = 86_400.0

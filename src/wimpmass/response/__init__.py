"""What a detector makes of a recoil spectrum: isotopes, efficiencies and resolution."""

from wimpmass.response.backgrounds import background_spectrum
from wimpmass.response.grids import spectrum_grid
from wimpmass.response.signal import signal_rate, signal_spectrum

__all__ = ["background_spectrum", "signal_rate", "signal_spectrum", "spectrum_grid"]

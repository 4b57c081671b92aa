"""What follows from a mass: the speed distribution, its moments and the coupling."""

from wimpmass.reconstruction.procedure import reconstruct
from wimpmass.reconstruction.result import Reconstruction

__all__ = ["Reconstruction", "reconstruct"]

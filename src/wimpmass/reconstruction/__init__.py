"""What follows from a mass: the speed distribution, its moments and the cross section."""

from wimpmass.reconstruction.cross_section import CrossSectionBound, cross_section_bound
from wimpmass.reconstruction.procedure import reconstruct
from wimpmass.reconstruction.result import Reconstruction

__all__ = ["CrossSectionBound", "Reconstruction", "cross_section_bound", "reconstruct"]

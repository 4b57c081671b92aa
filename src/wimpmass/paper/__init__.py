"""The figures and numbers of Drees and Shan, JCAP 06 (2008) 012, computed afresh."""

from wimpmass.paper.redrawing import redraw

__all__ = ["redraw"]

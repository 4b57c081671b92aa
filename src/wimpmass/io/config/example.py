"""The files that `wimpmass example` writes."""

from __future__ import annotations

from pathlib import Path

from wimpmass._util.atomic import write_new_files
from wimpmass.detector.experiment import Experiment
from wimpmass.io.source import FilePath
from wimpmass.studies.simulation import simulate

_TRUE_MASS, _SEED = 50, 1
_CROSS_SECTION = 1e-45
_DETECTORS = {"si.txt": ("Si28", 2_400_000), "ge.txt": ("Ge76", 400_000)}

_ANALYSIS_HEAD = f"""\
# Simulated events from a WIMP of {_TRUE_MASS} GeV and {_CROSS_SECTION} cm², in the standard halo.
# Fit them with:  wimpmass fit analysis.toml

[fit]                        # optional: the method and its options
# method = "conditional"     # or score, likelihood, moments, fixed-halo, auto or all
# matching = "consistent"    # how the moment method matches the windows
"""

_ANALYSIS_EXPERIMENT = """
[[experiment]]
target = "{target}"              # an isotope, an element or a compound
events = "{events}"            # recoil energies; the path is relative to this file
exposure = {exposure:<18}# kg day, or text such as "1.2 t yr"; leave it out to fit shapes alone
q_min = 0                    # the window, in keV
q_max = 100
form_factor = "woods-saxon"  # or "helm", the default
# column = "energy"          # a name or a number, if the file has several columns
# unit = "keV"               # eV, keV or MeV
# efficiency = 0.8           # a number, or a file of energies and efficiencies
# resolution = 0.5           # σ in keV; this and a background call for the score method
# background = {{ expected = 5, shape = "flat", uncertainty = 1 }}
"""

_STUDY = """\
# How well would these detectors measure the mass?
#   wimpmass study study.toml       from toy experiments
#   wimpmass forecast study.toml    from the expected spectra, at once

[wimp]
mass = [20, 50, 200]         # GeV
halo = "shifted-maxwellian"  # or shm, dark-disk, stream, { name = "shm", v0 = 220 }, or a list

[study]
toys = 5000
seed = 1
methods = ["conditional", "moments"]
calibration = "gaussian"     # options of the methods
matching = ["scan", "consistent"]

[[experiment]]
target = "Si28"
expected_events = 50         # before cuts; or `exposure` here and `cross_section` under [wimp]
q_min = 0
q_max = 100
form_factor = "woods-saxon"

[[experiment]]
target = "Ge76"
expected_events = 50
q_min = 0
q_max = 100
form_factor = "woods-saxon"
"""


def write_example(folder: FilePath) -> list[Path]:
    """Write a commented analysis with its simulated events, and a study. Returns the paths."""
    planned = [
        Experiment(target, q_min=0, q_max=100, exposure=exposure, form_factor="woods-saxon")
        for target, exposure in _DETECTORS.values()
    ]
    simulated = simulate(planned, mass=_TRUE_MASS, cross_section=_CROSS_SECTION, seed=_SEED)
    files = {"analysis.toml": _ANALYSIS_HEAD, "study.toml": _STUDY}
    for (name, (target, exposure)), experiment in zip(_DETECTORS.items(), simulated, strict=True):
        files["analysis.toml"] += _ANALYSIS_EXPERIMENT.format(
            target=target, events=name, exposure=exposure
        )
        rows = "".join(f"{energy:.5g}\n" for energy in experiment.energies)
        files[name] = f"# simulated recoil energy [keV]\n{rows}"
    return write_new_files(folder, files)

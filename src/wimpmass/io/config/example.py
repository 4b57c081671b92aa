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

_PROGRAMME = """\
# An ILLUSTRATIVE programme of xenon, argon and germanium. Its figures are round and plausible, and
# describe no real experiment. Put in your own before you quote anything.
#   wimpmass forecast study.toml --precision 0.1 --plot forecast.png
#   wimpmass study study.toml --plot study.png

[wimp]
# 6 GeV looks like the Sun's boron-8 neutrinos, 50 GeV suits these nuclei best, and 500 GeV is so
# much heavier than they are that the recoils bound its mass only from below.
mass = [6, 50, 500]
# In cm², enough for 6 GeV to stand clear of boron-8. That is far above today's limits at the
# heavier masses: it is chosen to give a signal to look at.
cross_section = 1e-44

[study]
toys = 1000
seed = 1
# Without this line each toy is checked as `fit` checks data, and gets the streams method where the
# score fails. That is safer near a threshold, and takes much longer.
methods = ["score"]

# A heavy nucleus, with the highest rate.
[[experiment]]
target = "Xe"
exposure = "5 t yr"
q_min = 1                        # the window, in keV of recoil energy
q_max = 70
efficiency = [[0.5, 0], [1, 0.1], [2, 0.4], [4, 0.75], [8, 0.85], [100, 0.85]]  # at true energies
resolution = { sqrt = 0.35, linear = 0.03 }  # σ² = 0.35² E + (0.03 E)², in keV
exposure_uncertainty = 0.03      # relative standard deviations; each toy draws its own
efficiency_uncertainty = 0.03
energy_scale_uncertainty = 0.02
background = [
  # A source of neutrinos has one flux, whose uncertainty all detectors share.
  { neutrinos = "hep" },
  { neutrinos = "DSNB" },
  { neutrinos = "atmospheric" },
  # The three uncertainties above move the neutrinos too, and steep boron-8 most of all.
  { neutrinos = "8B" },
  # A rate is what remains after all cuts, and grows with the exposure.
  { name = "leakage_Xe", rate = "0.05 / (keV t yr)", uncertainty = 0.1 },
  # These recoils fall as exp(−E/15 keV), and still go through the efficiency and the resolution.
  { name = "neutrons_Xe", rate = "0.02 / (keV t yr)", scale = 15, before_efficiency = true },
]

# A light nucleus, for the lever arm. Its threshold hides boron-8, and a WIMP of 6 GeV too.
[[experiment]]
target = "Ar"
exposure = "50 t yr"
q_min = 20
q_max = 200
efficiency = [[15, 0], [25, 0.3], [35, 0.7], [50, 0.9], [250, 0.9]]
resolution = { sqrt = 0.5 }
exposure_uncertainty = 0.03
efficiency_uncertainty = 0.03
energy_scale_uncertainty = 0.02
background = [
  { neutrinos = "DSNB" },
  { neutrinos = "atmospheric" },
  # Without an energy in its unit, a rate counts the whole window.
  { name = "neutrons_Ar", rate = "0.05 / (t yr)", scale = 50, uncertainty = 0.3 },
]

# A small detector with a low threshold: the second target that a light WIMP needs.
[[experiment]]
target = "Ge"
exposure = "1 t yr"
quenching = "lindhard"           # so the window, the resolution and the rate are in keVee
q_min = 0.1                      # about 0.6 keV of recoil energy
q_max = 30
efficiency = 0.8
resolution = { constant = 0.02, sqrt = 0.02 }
exposure_uncertainty = 0.02
energy_scale_uncertainty = 0.02
background = [
  { neutrinos = "hep" },
  { neutrinos = "DSNB" },
  { neutrinos = "atmospheric" },
  { neutrinos = "8B" },
  { name = "gammas_Ge", rate = "1e-5 dru", uncertainty = 0.1 },  # per keV, kg and day
]
"""


_REAL = """\
# Three published searches: CDMS-II's silicon candidates, and two that found no signal.
# Fit them with: wimpmass fit analysis.toml
#
# This is a recast, and no collaboration's own likelihood. Each number is marked as PUBLISHED,
# SECOND-HAND (from another recast, and not checked against the paper) or ASSUMED.
# Every background is ASSUMED to be known exactly, and every search to see the same halo.

[fit]
# The Galaxy's escape speed plus the Earth's speed, in km/s. Without it any halo at all is allowed.
max_speed = 800
# The ratio of the couplings to neutrons and protons. Near -0.7 xenon is almost blind: try it.
fn_fp = 1

[[experiment]]
name = "CDMS-II-Si"  # Agnese et al., arXiv:1304.4279
target = "Si"
exposure = 140.2  # kg day, before the efficiency; PUBLISHED
q_min = 7  # keV; PUBLISHED, as is q_max
q_max = 100
events = [8.2, 9.5, 12.3]  # keV; PUBLISHED
# Pairs of keV and efficiency. SECOND-HAND, from ADROIT and CoddsDM, with their steps smoothed.
efficiency = [
  [7, 0.086], [8, 0.13], [10, 0.187], [15, 0.24],
  [20, 0.305], [30, 0.385], [50, 0.445], [100, 0.518],
]
resolution = 0.33  # keV; SECOND-HAND, CoddsDM's near 8 keV, and ASSUMED at all energies
# The count is SECOND-HAND, from CoddsDM. The shape is ASSUMED: it has about the density that
# CoddsDM gives at the three events. The significance depends on it.
[experiment.background]
expected = 0.7
shape = "exponential"
scale = 30  # keV

[[experiment]]
name = "SuperCDMS-2014"  # Agnese et al., arXiv:1402.7137
target = "Ge"
exposure = 577  # kg day; PUBLISHED
# The window and the 11 events in it are SECOND-HAND, from CoddsDM. They stand in one bin because
# the background's spectrum is not public. Most are soft, and a guess at it could fake a signal.
bins = { edges = [1.6, 10], counts = [11] }
# SECOND-HAND, from DDCalc, as is the background. Exact energies are ASSUMED.
efficiency = [
  [1.6, 0.04], [2, 0.08], [3, 0.13], [4, 0.24],
  [5, 0.34], [6, 0.47], [7, 0.53], [10, 0.53],
]
background = { expected = 6.1 }

[[experiment]]
name = "LUX-2016"  # After Akerib et al., arXiv:1608.07648
target = "Xe"
# All of these are SECOND-HAND: DDCalc's estimates for the half of the nuclear-recoil band that
# lies below its median. They are not LUX's own. The efficiency includes that half.
exposure = 33500  # kg day
bins = { edges = [1.3, 40], counts = [1] }
efficiency = [
  [1.3, 0], [2, 0.03], [3, 0.09], [4, 0.19], [5, 0.27], [7, 0.33],
  [10, 0.46], [20, 0.45], [25, 0.42], [30, 0.24], [35, 0.05], [40, 0],
]
background = { expected = 2.3 }
"""


def write_real(folder: FilePath) -> list[Path]:
    """Write a commented analysis of three published searches. Returns its path."""
    return write_new_files(folder, {"analysis.toml": _REAL})


def write_programme(folder: FilePath) -> list[Path]:
    """Write a commented study of an illustrative programme. Returns its path, in a list."""
    return write_new_files(folder, {"study.toml": _PROGRAMME})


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

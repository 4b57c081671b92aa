"""The mass of a dark matter particle from recoil energies, assuming nothing about the halo.

Energies are in keV, masses in GeV, speeds in km/s, exposures in kg·day and cross sections in cm².
"""

from wimpmass._util.errors import InputError
from wimpmass._util.version import __version__
from wimpmass.comparison import Comparison, compare
from wimpmass.detector.background import Background
from wimpmass.detector.background_rate import BackgroundRate
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.neutrinos import Neutrinos
from wimpmass.detector.resolution import ResolutionModel
from wimpmass.detector.response_matrix import ResponseMatrix
from wimpmass.diagnosis.procedure import diagnose
from wimpmass.diagnosis.result import Diagnosis
from wimpmass.inference.joint_cost import JointCost
from wimpmass.inference.result import Result
from wimpmass.io.bin_files import read_bins
from wimpmass.io.config.analysis import Analysis, load_analysis
from wimpmass.io.config.analysis_writer import save_analysis
from wimpmass.io.config.study_file import load_study
from wimpmass.io.curve_files import (
    read_background,
    read_efficiency,
    read_quenching,
    read_resolution,
)
from wimpmass.io.events import read_events
from wimpmass.io.halo_files import read_halo
from wimpmass.io.results import load_results, save_results
from wimpmass.limits.exclusion import sensitivity, upper_limit
from wimpmass.limits.halo import halo_bounds
from wimpmass.limits.results import HaloBounds, Sensitivity, UpperLimit
from wimpmass.methods.choice import fit
from wimpmass.methods.conditional import ConditionalCost, fit_conditional
from wimpmass.methods.likelihood import (
    FixedHaloCost,
    LikelihoodCost,
    fit_fixed_halo,
    fit_likelihood,
)
from wimpmass.methods.moments import MomentCost, fit_moments
from wimpmass.methods.score.cost import ScoreCost
from wimpmass.methods.score.fit import fit_score
from wimpmass.methods.streams.cost import StreamsCost
from wimpmass.methods.streams.fit import fit_streams
from wimpmass.physics.form_factors import form_factor_squared
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.halo_tables import TabulatedEta, TabulatedHalo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_dependent import SpinDependent
from wimpmass.physics.interactions.spin_independent import SpinIndependent
from wimpmass.physics.kinematics import error_amplification, maximum_energy, minimum_speed
from wimpmass.physics.nuclei import parse_target
from wimpmass.physics.quenching import Lindhard
from wimpmass.physics.spectrum import recoil_spectrum, total_rate
from wimpmass.plot.drawing import draw, figure, panel_names
from wimpmass.reconstruction import (
    CrossSectionBound,
    Reconstruction,
    cross_section_bound,
    reconstruct,
)
from wimpmass.studies.expected_data import expected_counts
from wimpmass.studies.forecast_result import Forecast
from wimpmass.studies.forecasts import forecast
from wimpmass.studies.plan import StudyPlan
from wimpmass.studies.result import StudyResult, load_study_result
from wimpmass.studies.runner import study
from wimpmass.studies.simulation import simulate

__all__ = [
    "Analysis",
    "Background",
    "BackgroundRate",
    "Bins",
    "Comparison",
    "ConditionalCost",
    "CrossSectionBound",
    "Diagnosis",
    "Experiment",
    "FixedHaloCost",
    "Forecast",
    "Halo",
    "HaloBounds",
    "InputError",
    "Interaction",
    "JointCost",
    "LikelihoodCost",
    "Lindhard",
    "MomentCost",
    "Neutrinos",
    "Reconstruction",
    "ResolutionModel",
    "ResponseMatrix",
    "Result",
    "ScoreCost",
    "Sensitivity",
    "SpinDependent",
    "SpinIndependent",
    "StreamsCost",
    "StudyPlan",
    "StudyResult",
    "TabulatedEta",
    "TabulatedHalo",
    "UpperLimit",
    "__version__",
    "compare",
    "cross_section_bound",
    "diagnose",
    "draw",
    "error_amplification",
    "expected_counts",
    "figure",
    "fit",
    "fit_conditional",
    "fit_fixed_halo",
    "fit_likelihood",
    "fit_moments",
    "fit_score",
    "fit_streams",
    "forecast",
    "form_factor_squared",
    "halo_bounds",
    "load_analysis",
    "load_results",
    "load_study",
    "load_study_result",
    "make_halo",
    "maximum_energy",
    "minimum_speed",
    "panel_names",
    "parse_target",
    "read_background",
    "read_bins",
    "read_efficiency",
    "read_events",
    "read_halo",
    "read_quenching",
    "read_resolution",
    "recoil_spectrum",
    "reconstruct",
    "save_analysis",
    "save_results",
    "sensitivity",
    "simulate",
    "study",
    "total_rate",
    "upper_limit",
]

"""Describe CRESST-III's detector A with its public files, as they are, and fit its events.

    python .ci/check_cresst.py FOLDER

The events are no WIMP signal, so every fit must refuse or warn. Data: arXiv:1905.07335.
"""

import sys
from pathlib import Path

import numpy as np

import wimpmass as wm
from wimpmass.detector.spectra import signal_rate
from wimpmass.physics.scattering import Wimp

ELEMENTS = ("O", "Ca", "W")


def detector_a(folder: Path) -> wm.Experiment:
    def curve(name: str) -> object:
        return wm.read_efficiency(folder / f"C3P1_DetA_{name}.dat").value

    return wm.Experiment(
        "CaWO4",
        wm.read_events(folder / "C3P1_DetA_AR.dat").value,
        q_min=0.0301,
        q_max=16,
        exposure=5.594,
        resolution=0.0046,
        efficiency=curve("cuteff"),
        measured_efficiency={element: curve(f"eff_AR_{element}") for element in ELEMENTS},
        name="CRESST",
    )


def require(condition: object, what: str) -> None:
    print("ok    " if condition else "FAILED", what)
    if not condition:
        sys.exit(1)


def check_response(cresst: wm.Experiment, folder: Path) -> None:
    """Against recoils smeared one by one, with the files read by NumPy alone."""
    generator = np.random.default_rng(0)
    recoils = generator.uniform(0, 1, 1_000_000)
    measured = generator.normal(recoils, cresst.resolution)
    cut = np.interp(recoils, *np.loadtxt(folder / "C3P1_DetA_cuteff.dat").T)
    weights = np.zeros(len(recoils))
    for fraction, nucleus in zip(cresst.target.mass_fractions, cresst.target.nuclei, strict=True):
        table = np.loadtxt(folder / f"C3P1_DetA_eff_AR_{nucleus.element}.dat").T
        rate = wm.recoil_spectrum(f"{nucleus.element}{nucleus.mass_number}", recoils, mass=1)
        weights += fraction * rate * cut * np.interp(measured, *table) * (measured > cresst.q_min)
    ratio = signal_rate(cresst, Wimp(mass=1, halo="shm", cross_section=1e-45)) / weights.mean()
    require(abs(ratio - 1) < 0.01, f"the rate at 1 GeV is {ratio:.4f} of Monte Carlo's")


def check_warned(result: wm.Result, words: str, what: str) -> None:
    print(result)
    require(any(words in warning for warning in result.warnings), what)


def main(folder: Path) -> None:
    cresst = detector_a(folder)
    require(len(cresst.events) == 441, "all 441 events lie in the window")
    check_response(cresst, folder)
    try:
        refusal = repr(wm.fit([cresst]))
    except wm.InputError as error:
        refusal = str(error)
    require("at least two" in refusal, f"alone it is refused: {refusal}")
    check_warned(wm.fit([cresst], "fixed-halo"), "fit is poor", "the standard halo fits poorly")
    # A made-up partner with the same reach that saw nothing: the excess cannot be WIMPs.
    partner = wm.Experiment("Ge", q_min=0.01, q_max=16, exposure=5.0)
    check_warned(wm.fit([cresst, partner]), "in conflict", "no halo suits an empty partner")
    backgrounds = [
        wm.Background(30, uncertainty="free", name="flat"),
        wm.Background(400, "exponential", "free", scale=0.02, name="excess"),
    ]
    described = [cresst.replace(background=backgrounds), partner]
    result = wm.fit(described, "likelihood")
    check_warned(result, "little signal", "with free backgrounds no signal is claimed")
    # Two shapes do not describe the real spectrum, so the data do lie significantly above them.
    check_warned(wm.fit(described), "no measurement", "nor does the default fit measure a mass")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Hold the manual's example of operators against reference spectra.

    python .ci/check_physics.py FOLDER

FOLDER has nuclear_responses.json and reference_spectra.json. The spectra's `project` column was
computed by a separate script, with this project's constants.
"""

import json
import runpy
import sys
from pathlib import Path

import numpy as np

import wimpmass as wm
from wimpmass.physics.halos import Maxwellian

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "docs/examples/operators.py"))
NUCLEON_MASS = EXAMPLE["NUCLEON_MASS"]
TOLERANCE = 1e-4
CHARGE = 0.302822
NUCLEONS = ((1, 5.5857), (0, -3.8261))  # the proton's and the neutron's charge and g-factor


def anapole(g: float, charge: int, g_factor: float) -> dict:
    return {8: 2 * CHARGE * g * charge, 9: CHARGE * g * g_factor}


def magnetic_dipole(moment: float, charge: int, g_factor: float) -> dict:
    strength = CHARGE * moment
    return {
        1: lambda q2, mass: strength * charge / (2 * mass),
        4: strength * g_factor / NUCLEON_MASS,
        5: lambda q2, mass: -2 * strength * NUCLEON_MASS * charge / q2,
        6: lambda q2, mass: -strength * g_factor * NUCLEON_MASS / q2,
    }


def couplings(case: dict) -> list[dict]:
    """To the proton and to the neutron."""
    match case.get("model"):
        case "anapole":
            return [anapole(case["g_GeV_m2"], *nucleon) for nucleon in NUCLEONS]
        case "magnetic_dipole":
            return [magnetic_dipole(case["mu_GeV_m1"], *nucleon) for nucleon in NUCLEONS]
        case "light_mediator":
            return [{1: lambda q2, mass: case["g"] / (q2 + case["mediator_GeV"] ** 2)}] * 2
    return [{int(number): c for number, c in case[key].items()} for key in ("cp", "cn")]


def build_halo(v0: float, v_earth: float, v_esc: float, lowered: int = 0) -> wm.Halo:
    if not lowered:
        return Maxwellian(v0, v_earth, v_esc)

    def speed_density(v: np.ndarray) -> np.ndarray:
        """Of exp(−u²/v₀²) − exp(−v_esc²/v₀²), integrated over the directions."""
        low, high = (np.minimum(u * u, v_esc**2) / v0**2 for u in (v - v_earth, v + v_earth))
        return v * (np.exp(-low) - np.exp(-high) - (high - low) * np.exp(-((v_esc / v0) ** 2)))

    speeds = np.linspace(0, v_esc + v_earth, 40_001)
    return wm.TabulatedHalo(speeds, np.maximum(speed_density(speeds), 0))


def worst_error(case: dict, table: dict, halo: wm.Halo) -> float:
    found = wm.recoil_spectrum(
        case["isotope"],
        case["Q_keV"],
        mass=case["mass_GeV"],
        cross_section=EXAMPLE["CROSS_SECTION"],
        halo=halo,
        interaction=EXAMPLE["Operators"](table, *couplings(case)),
    )
    expected = np.array(case["project"])
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1e-300)))


def main(folder: Path) -> int:
    table = json.loads((folder / "nuclear_responses.json").read_text())["isotopes"]
    passed = []
    for name, one in json.loads((folder / "reference_spectra.json").read_text())["sets"].items():
        if cases := [case for case in one["cases"] if "project" in case]:
            halo = build_halo(**one["constants"]["halo"])
            worst = np.max([worst_error(case, table, halo) for case in cases])
            passed.append(worst < TOLERANCE)
            print("ok    " if passed[-1] else "FAILED", f"{name}: {len(cases)} cases, {worst:.1e}")
    return 0 if passed and all(passed) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))

"""Hold the neutrinos' events against reference counts, and against tables of the fluxes.

    python .ci/check_neutrinos.py FOLDER

FOLDER/neutrinos has reference_rates.json, fluxes.json and the tables that it names.

A source *matters* in a window if it gives a hundredth of an event in 1,000 tonne-years, an exposure
of the size of the largest that are planned. Those counts must agree within 5% for 8B, and 10% for
the others. The rest is printed too.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid

import wimpmass as wm

TONNE_YEAR = 365_250.0  # kg day
LEAST_EVENTS = 1e-5  # in a tonne-year
PARTS = {"pp": ["pp"], "pep": ["pep"], "7Be": ["7Be1", "7Be2"], "CNO": ["13N", "15O", "17F"]}
PARTS |= {name: [name] for name in ("8B", "hep", "DSNB", "Atm")}


def background(target: str, source: str, low: float, high: float) -> wm.Background:
    planned = wm.Experiment(
        target, q_min=low, q_max=high, exposure=TONNE_YEAR, background=wm.Neutrinos(source)
    )
    return planned.background[0]


def verdict(what: str, source: str, found: float, expected: float, matters: bool = True) -> bool:
    error = found / expected - 1 if expected else np.inf if found else 0.0
    passed = abs(error) <= (0.05 if source == "8B" else 0.10)
    word = "minor " if not matters else "ok    " if passed else "FAILED"
    print(f"{word} {what:24} {source:5} {found:10.4g} against {expected:<10.4g} {error:+.1%}")
    return passed or not matters


def check_counts(reference: dict) -> list[bool]:
    results = []
    for window, counts in reference["separate_events_per_tonne_year_natural_element"].items():
        target, span, _ = window.split()
        for source, expected in counts.items():
            found = background(target, source, *map(float, span.split("-"))).expected
            matters = expected >= LEAST_EVENTS
            results.append(verdict(window, source, found, expected, matters))
    return results


def check_spectra(reference: dict) -> list[bool]:
    results = []
    for case in reference["spectra_per_keV_tonne_year"]:
        isotope = {54: "Xe", 32: "Ge", 18: "Ar"}[case["Z"]] + str(case["A"])
        whole = background(isotope, case["source"], 0, 200)
        for energy, expected in zip(case["Q_keV"], case["separate"], strict=True):
            found = whole.expected * float(whole.density(energy, 0, 200))
            results.append(verdict(f"{isotope} at {energy} keV", case["source"], found, expected))
    return results


def events_above(folder: Path, entry: dict, recoils: np.ndarray) -> np.ndarray:
    """In a tonne-year of Ge-74, straight from a table of the flux."""
    mass = 73.9212 * 0.931494  # GeV
    least = np.sqrt(mass * recoils / 2)[:, None]  # MeV
    if "table" in entry:
        energies, density = np.loadtxt(folder / entry["table"], delimiter=",", skiprows=1).T
        # pp's table stops 5 keV short of its endpoint. A last triangle restores its unit area.
        if (missing := 1 - np.trapezoid(density, energies)) > 1e-3:
            energies = np.append(energies, energies[-1] + 2 * missing / density[-1])
            density = np.append(density, 0.0)
        reach = np.trapezoid(density * np.maximum(1 - (least / energies) ** 2, 0), energies)
    else:
        reach = np.maximum(1 - (least[:, 0] / entry["line_MeV"]) ** 2, 0)
    charge = 42 - (1 - 4 * 0.2387) * 32
    per_kev = 1.16638e-5**2 / (4 * np.pi) * charge**2 * mass * 3.89379e-28 * 1e-6  # cm²
    nuclei_seconds = 1e6 / 73.9212 * 6.02214e23 * 365.25 * 86400
    rates = nuclei_seconds * entry["flux"] * per_kev * reach
    rates *= wm.form_factor_squared("Ge74", recoils)
    return -cumulative_trapezoid(rates[::-1], recoils[::-1], initial=0)[::-1]


def check_tables(folder: Path) -> list[bool]:
    """Every source, above thresholds that leave from nearly all of its events to a thousandth."""
    entries, results = json.loads((folder / "fluxes.json").read_text())["sources"], []
    recoils = np.geomspace(1e-7, 300, 6000)
    for source, parts in PARTS.items():
        above = sum(events_above(folder, entries[part], recoils) for part in parts)
        for share in (0.99, 0.5, 0.1, 0.01, 0.001):
            at = np.argmax(above < share * above[0])
            found = background("Ge74", source, recoils[at], 300).expected
            results.append(verdict(f"Ge74 above {recoils[at]:.3g} keV", source, found, above[at]))
    return results


def main(folder: Path) -> int:
    reference = json.loads((folder / "reference_rates.json").read_text())
    parts = [check_counts(reference), check_spectra(reference), check_tables(folder)]
    return 0 if all(part and all(part) for part in parts) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) / "neutrinos"))

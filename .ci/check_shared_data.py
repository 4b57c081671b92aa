"""Check the readers on public data files of CRESST, DAMIC, LZ, XENON1T and others.

Usage: python .ci/check_shared_data.py FOLDER

The files are not part of this project. The folder's SOURCES.md credits them and says what a
reader must do with each.
"""

import json
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.io.config.analysis import load_analysis
from wimpmass.io.curve_files import read_background, read_efficiency
from wimpmass.io.events import read_events
from wimpmass.io.halo_files import read_halo


def check_plain_events(path: Path, count: int) -> None:
    events = read_events(path)
    assert len(events.value) == count
    assert np.array_equal(events.value, np.loadtxt(path))
    assert events.notes == ()


def check_plain_efficiency(path: Path, rows: int) -> None:
    efficiency, expected = read_efficiency(path), np.loadtxt(path)
    assert len(efficiency.value.x) == rows
    assert np.array_equal(efficiency.value(expected[:, 0]), expected[:, 1])
    assert efficiency.notes == ()


def cresst_accepted_events(folder: Path) -> None:
    check_plain_events(folder / "C3P1_DetA_AR.dat", 441)
    assert len(np.unique(read_events(folder / "C3P1_DetA_AR.dat").value)) < 441


def cresst_cut_efficiency(folder: Path) -> None:
    check_plain_efficiency(folder / "C3P1_DetA_cuteff.dat", 23)


def cresst_whole_detector(folder: Path) -> None:
    def quoted(suffix: str) -> str:
        return json.dumps(str(folder / f"C3P1_DetA_{suffix}.dat"))

    elements = ("O", "Ca", "W")
    lines = [
        "[[experiment]]",
        'target = "CaWO4"',
        f"events = {quoted('full')}",
        'exposure = "5.594 kg day"',
        "q_min = 0.0301",
        "q_max = 16",
        'resolution = "4.6 eV"',
        f"efficiency = {quoted('cuteff')}",
        *(f"measured_efficiency.{symbol} = {quoted(f'eff_AR_{symbol}')}" for symbol in elements),
    ]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "analysis.toml")
        path.write_text("\n".join(lines), encoding="utf-8")
        (detector,) = load_analysis(path).experiments
    assert (len(detector.energies), detector.events_below, detector.events_above) == (1256, 28, 22)
    assert detector.exposure == 5.594
    assert detector.resolution == 0.0046
    assert detector.notes == ()
    cut = np.interp(5.0, *np.loadtxt(folder / "C3P1_DetA_cuteff.dat").T)
    for symbol in elements:
        region = np.interp(5.0, *np.loadtxt(folder / f"C3P1_DetA_eff_AR_{symbol}.dat").T)
        assert np.isclose(detector.acceptance(5.0, symbol), cut * region)


def damic_events(folder: Path) -> None:
    path = folder / "excess-workshop-damic-data.csv"
    events = read_events(path)
    assert len(events.value) == 724
    assert np.array_equal(events.value, np.loadtxt(path, delimiter=",", skiprows=1)[:, 0])
    (note,) = events.notes
    assert "not nuclear-recoil" in note


def damic_efficiency(folder: Path) -> None:
    efficiency = read_efficiency(folder / "excess-workshop-damic-efficiency.csv")
    assert len(efficiency.value.x) == 993
    assert efficiency.value(0.042) == 0.04
    (note,) = efficiency.notes
    assert "not nuclear-recoil" in note


def bullkid_events(folder: Path) -> None:
    check_plain_events(folder / "bullkid_bkg_events_after_cuts.txt", 377)


def edelweiss_spectrum(folder: Path) -> None:
    path = folder / "Spectra_DRU_Ecorrected_RED20-scalar.txt"
    for column in (None, 0, 1):
        try:
            said = " ".join(read_events(path, column=column).notes)
        except InputError as error:
            said = str(error)
        assert "binned spectrum" in said
    assert len(read_background(path).value.x) == 97


def lz_efficiency(folder: Path) -> None:
    check_plain_efficiency(folder / "Fig2_NRefficiency.txt", 200)


def xenon1t_efficiency(folder: Path) -> None:
    efficiency = read_efficiency(folder / "Efficiency_1805.12562.txt")
    assert len(efficiency.value.x) == 50
    assert efficiency.value.y.min() == 0
    (note,) = efficiency.notes
    assert "-0.00096" in note
    assert "clipped" in note


def wimprates_halo(folder: Path) -> None:
    halo = read_halo(folder / "vdist_somedude.csv")
    assert len(halo.value.curve.x) == 56
    assert halo.value.v_max == 762.208
    assert halo.notes == ()


CHECKS = (
    cresst_accepted_events,
    cresst_cut_efficiency,
    cresst_whole_detector,
    damic_events,
    damic_efficiency,
    bullkid_events,
    edelweiss_spectrum,
    lz_efficiency,
    xenon1t_efficiency,
    wimprates_halo,
)


def main(folder: Path) -> int:
    failures = 0
    for check in CHECKS:
        try:
            check(folder)
        except (AssertionError, ValueError):
            traceback.print_exc()
            failures += 1
    print(f"{len(CHECKS) - failures} of {len(CHECKS)} checks on {folder} passed")
    return int(failures > 0)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1]).resolve()))

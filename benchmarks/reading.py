"""Time and peak memory of `read_events`, beside the release's and beside `np.loadtxt`.

Usage: python benchmarks/reading.py [EVENTS]

Times are processor times, the best of five, with the two versions taking turns. Memory is the peak
that tracemalloc sees in one more call, so it leaves out the interpreter and the imports.
"""

import json
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from commits import RELEASE, run_at

from wimpmass import read_events

REPEATS = 5
# The header, the form of a row, and what np.loadtxt must be told.
FORMS = {
    "one column, 5 decimals": ("# energy [keV]", "{1:.5f}", {}),
    "one column, as np.savetxt writes": ("# energy [keV]", "{1:.18e}", {}),
    "CSV of three columns": (
        "event,energy_keV,detector",
        "{0},{1:.5f},Ge1",
        {"delimiter": ",", "skiprows": 1, "usecols": 1},
    ),
}


def seconds(read):
    start = time.process_time()
    read()
    return time.process_time() - start


def peak_memory(read):
    """MiB, and what was read."""
    tracemalloc.start()
    values = read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20, values


def main(count):
    energies = np.random.default_rng(1).exponential(20.0, count).tolist()
    print(
        f"| {count:,} events | read_events | Time / release | Time / loadtxt | Memory / loadtxt |"
    )
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.txt")
        for name, (header, row, options) in FORMS.items():
            with path.open("w") as file:
                file.write(header + "\n")
                file.writelines(map((row + "\n").format, range(count), energies))
            turns = [
                [run_at(commit, __file__, "--time", str(path)) for commit in (None, RELEASE)]
                for _ in range(REPEATS)
            ]
            ours, released = np.min(turns, axis=0)
            loadtxt = partial(np.loadtxt, path, **options)
            plain = min(seconds(loadtxt) for _ in range(REPEATS))
            plain_memory, expected = peak_memory(loadtxt)
            memory, reading = peak_memory(partial(read_events, path))
            assert np.array_equal(reading.value, expected)
            print(
                f"| {name} | {ours:.2f} s, {memory:.0f} MiB | {ours / released:.2f} "
                f"| {ours / plain:.2f} | {memory / plain_memory:.2f} |"
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        print(json.dumps(seconds(partial(read_events, sys.argv[2]))))
    else:
        main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**7)

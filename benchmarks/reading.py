"""Time and peak memory of `read_events` beside `np.loadtxt`, on the same files.

Usage: python benchmarks/reading.py [EVENTS]

Times are processor times, the best of three. Memory is the peak that tracemalloc sees in one more
call, so it leaves out the interpreter and the imports.
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from wimpmass.io.events import read_events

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


def measure(read):
    """Seconds, peak MiB and the values."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    values = read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 2**20, values


def main(count):
    energies = np.random.default_rng(1).exponential(20.0, count).tolist()
    print(f"| {count:,} events | np.loadtxt | read_events | Time ratio | Memory ratio |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.txt")
        for name, (header, row, options) in FORMS.items():
            with path.open("w") as file:
                file.write(header + "\n")
                file.writelines(map((row + "\n").format, range(count), energies))
            base_time, base_memory, expected = measure(partial(np.loadtxt, path, **options))
            our_time, our_memory, reading = measure(partial(read_events, path))
            assert np.array_equal(reading.value, expected)
            print(
                f"| {name} | {base_time:.2f} s, {base_memory:.0f} MiB "
                f"| {our_time:.2f} s, {our_memory:.0f} MiB "
                f"| {our_time / base_time:.2f} | {our_memory / base_memory:.2f} |"
            )


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 10**7)

"""`wimpmass fit` on the example, cold and warm, against importing its dependencies.

Run on an idle machine:  python benchmarks/startup.py
"""

import os
import subprocess
import sys
import tempfile
import time

from common import best_time, keep

# What a fit without a plot needs, and then everything that the package depends on.
NEEDED = "numpy, scipy.special, numba, iminuit.cost, periodictable, typer, rich.console"
ALL = f"{NEEDED}, scipy.optimize, matplotlib.pyplot"


def main(folder):
    def run(*arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        subprocess.run(
            [sys.executable, *arguments], check=True, capture_output=True, env=environment
        )

    def fit():
        run("-m", "wimpmass", "fit", f"{folder}/analysis.toml")

    run("-m", "wimpmass", "example", folder)
    start = time.perf_counter()
    fit()
    return {
        "first_fit": time.perf_counter() - start,
        "warm_fit": best_time(fit, 7),
        "import_wimpmass": best_time(lambda: run("-c", "import wimpmass"), 7),
        "import_needed_dependencies": best_time(lambda: run("-c", f"import {NEEDED}"), 7),
        "import_all_dependencies": best_time(lambda: run("-c", f"import {ALL}"), 7),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(seconds := main(scratch))
    keep("startup", seconds=seconds)

"""Run the benchmarks, and write the tables that the manual plots.

python tests/benchmarks/run.py [TABLE ...]

If MNE_SINGLETRIAL_BENCHMARK_CACHE names a folder, the rivals' latencies on real responses are kept
there for the next run. Empty it when a rival changes.
"""

import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for the scenes that the tests share

import accuracy
import mne
import overlap
import real
import speed
import studies

TABLES = real.TABLES | accuracy.TABLES | studies.TABLES | speed.TABLES | overlap.TABLES

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"There is no table {unknown.pop()!r}. Choose from: {', '.join(TABLES)}.")
    mne.set_log_level("ERROR")
    warnings.simplefilter("ignore", RuntimeWarning)  # a doubtful fit counts like any other
    for name in sys.argv[1:] or TABLES:
        table = TABLES[name]()
        print(f"\n{name}\n{table.to_string()}", flush=True)
        table.to_csv(Path(__file__).parents[2] / "doc" / "results" / f"{name}.csv")

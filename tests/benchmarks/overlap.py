"""The cost of ``overlap`` as the events grow in number."""

import time
import tracemalloc

import pandas as pd
from streams import P3, stream

import mne_singletrial as mst

METHODS = {"Subspace": mst.subspace_regularization, "dVCA": mst.dvca}


def cpu_seconds(method, epochs, overlap):
    start = time.process_time()
    method(epochs, components=P3, overlap=overlap)
    return time.process_time() - start


def peak_megabytes(method, epochs, overlap):
    tracemalloc.start()
    method(epochs, components=P3, overlap=overlap)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def overlap_cost():
    """Six channels at 100 Hz, with epochs of 1 s and events 0.3 to 0.6 s apart."""
    rows = {}
    for label, method in METHODS.items():
        for n_events in 1_000, 10_000:
            epochs = stream(n_events).epochs()
            rows[label, n_events] = {
                "CPU seconds without": cpu_seconds(method, epochs, None),
                "CPU seconds with": cpu_seconds(method, epochs, True),
                "peak MB with": peak_megabytes(method, epochs, True),
            }
    return pd.DataFrame(rows).T.rename_axis(["method", "events"]).round(1)


TABLES = {"overlap_cost": overlap_cost}

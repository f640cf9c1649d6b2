"""`make bench`: our speed beside the peers', as a Markdown table. Name parts to run only those."""

import importlib
import os
import subprocess
import sys
import warnings

PARTS = {
    **dict.fromkeys(("gradient", "peak", "em", "whole_search", "effective_draws"), "one_core"),
    **dict.fromkeys(("start_up", "two_cores", "growth"), "whole_process"),
}


def run_here(part):
    # Before anything is imported, so that every library's thread pool sees one core.
    if PARTS[part] == "one_core" and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    getattr(importlib.import_module(f"benchmarks.{PARTS[part]}"), part)()


if __name__ == "__main__":
    parts = sys.argv[1:] or list(PARTS)
    if set(parts) - set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    if len(parts) == 1:
        run_here(parts[0])
    else:
        print("| work | measured | target |\n|---|---|---|", flush=True)
        sys.exit(
            max(subprocess.run([sys.executable, "-m", "benchmarks.speed", part]).returncode for part in parts)
        )

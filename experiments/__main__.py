"""Run the chosen scripts, or all of them."""

import time

import experiments
from experiments.harness import Run, arguments, execute

if __name__ == "__main__":
    chosen = arguments(experiments, out="results")
    for name in chosen.names:
        started = time.perf_counter()
        execute(experiments, name, Run(chosen.out / name, chosen.quick))
        print(f"{chosen.out / name}  ({time.perf_counter() - started:.0f} s)", flush=True)

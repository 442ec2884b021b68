"""Run the chosen benchmarks, or all of them."""

from experiments import benchmarks
from experiments.benchmarks.harness import Bench
from experiments.harness import arguments, execute

if __name__ == "__main__":
    chosen = arguments(benchmarks, out="results/benchmarks")
    for name in chosen.names:
        print(f"\n{name}", flush=True)
        execute(benchmarks, name, Bench(chosen.out / f"{name}.txt", chosen.quick))

"""Side-by-side measurements of speed and memory: `python -m experiments.benchmarks`."""

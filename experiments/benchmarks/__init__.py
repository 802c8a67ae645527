"""Speed and accuracy measurements: `python -m experiments.benchmarks --help`."""

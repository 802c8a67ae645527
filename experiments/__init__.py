"""The papers' studies, their rival methods, and benchmarks."""

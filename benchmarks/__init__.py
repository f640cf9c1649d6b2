"""Benchmarks and simulation studies. docs/speed.md and docs/validation.md give their results."""

"""Benchmarks. Run one with `python -m govern.studies.benchmarks.NAME`, or all with `make bench`."""

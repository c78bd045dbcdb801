"""The bundled scenarios, scripts and benchmarks."""

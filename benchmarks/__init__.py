"""Every figure in docs/benchmarks.md. Run ``make benchmark``, or ``make benchmark PARTS=speed``."""

"""`python -m benchmarks device`. It needs nothing but the package's own dependencies."""

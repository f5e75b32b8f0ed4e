"""Small JAX functions as straight lines of scalar operations: to run them as one loop, or to expand them in series."""

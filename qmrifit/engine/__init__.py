"""Compiles, caches and runs kernels on threads. It knows no MRI."""

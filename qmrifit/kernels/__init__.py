"""`python -m qmrifit.kernels` compiles every kernel ahead."""

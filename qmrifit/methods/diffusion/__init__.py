"""Diffusion, on b-tensors."""

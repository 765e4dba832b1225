"""Turns collections into jobs and their dependencies. No voxel is read here."""

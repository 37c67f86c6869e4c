"""Grids, interpolation, smoothing, composition, inversion and Jacobians."""

"""Affine and diffeomorphic registration of arrays."""

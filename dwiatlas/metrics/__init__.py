"""Measures of images and warps."""

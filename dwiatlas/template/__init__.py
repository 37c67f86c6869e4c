"""Averaging, and the update that keeps a template at the cohort's mean shape."""

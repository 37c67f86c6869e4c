"""Typed, frozen settings, and the presets."""

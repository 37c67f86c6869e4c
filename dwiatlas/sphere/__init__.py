"""Functions on the sphere, and how they are reoriented."""

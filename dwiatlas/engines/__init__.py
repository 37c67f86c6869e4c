"""Fuse a graph's nodes into jobs, and run them on local workers, a cluster or Pydra."""

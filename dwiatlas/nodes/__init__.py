"""Interfaces made ready for a graph: their name, memory, threads and cache identity."""

"""Estimating what sites and scanners do to scans in a template, and taking that out."""

"""The HTML reports and their figures, and the measures and warnings that they show."""

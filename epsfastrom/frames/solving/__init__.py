"""Fit the transformations to matched stars, and average the stars."""

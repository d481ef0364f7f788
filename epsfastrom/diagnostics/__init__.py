"""Plots and a report that show how far a build can be trusted."""

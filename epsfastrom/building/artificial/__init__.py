"""Artificial stars: what share of the stars a build finds, and how well it measures them."""

"""Solving for the ePSF and its wings (the paper's stage 1)."""

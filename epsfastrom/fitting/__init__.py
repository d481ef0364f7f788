"""Fitting the stars, the sky, the frames and the noise of a scene to its pixels."""

"""The model of a field: its exposures, stars, PSFs and measurements, and their errors."""

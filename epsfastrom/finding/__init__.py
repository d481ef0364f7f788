"""Deciding which stars there are: first detection, the search of the residuals, and vetting."""

"""The deep catalogue: subtract the model, find what is left, fit together, prune."""

"""The statistics of position residuals: the bias with pixel phase, overall and by exposure."""

"""Effective PSFs and unbiased star positions from dithered, undersampled images."""

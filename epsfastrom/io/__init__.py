"""Reading and writing images, ePSFs, star lists and results."""

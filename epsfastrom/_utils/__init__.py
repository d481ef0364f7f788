"""Small tools that know nothing of ePSFs."""

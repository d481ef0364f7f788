"""Find which detections are the same star, with no knowledge of the pointings."""

"""What a build gives: the result, its columns, its verdict and its model images."""

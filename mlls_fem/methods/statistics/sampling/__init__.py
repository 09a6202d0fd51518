"""Where the model is solved: quasi-random points, their distribution, and their values."""

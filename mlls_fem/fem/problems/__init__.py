"""What a user's `problem(s)` is given and returns, and that problem on one level."""

"""One page for each method."""

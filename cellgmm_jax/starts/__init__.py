"""Column scales and starting values."""

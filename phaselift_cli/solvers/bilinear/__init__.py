"""The plan of a problem with two unknowns, or of a user's quadratic map."""

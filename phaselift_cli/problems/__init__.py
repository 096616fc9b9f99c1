"""Data and a model at one value of the parameters, as a solver sees them."""

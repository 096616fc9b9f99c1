"""The files that tfpr writes."""

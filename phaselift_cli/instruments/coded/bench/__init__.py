"""The problem of a real coded bench: its frames, its coarse search and its simulator."""

"""What surrounds a run: items, pools, signals, history and resuming."""

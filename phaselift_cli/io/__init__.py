"""Images, measurements, results and configs on disk."""

"""Arrays in users' files. A reader describes an array first, and reads it only when asked."""

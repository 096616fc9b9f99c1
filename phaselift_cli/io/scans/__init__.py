"""What scans add to frames: positions or angles, and the formats that hold them."""

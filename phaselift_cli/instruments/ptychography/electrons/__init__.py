"""4D-STEM: what a scan with electrons knows beyond any other."""

"""A field from its images at several distances: frame = |the field at +defocus|²."""

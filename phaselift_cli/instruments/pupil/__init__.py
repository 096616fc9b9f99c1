"""A pupil from a bead's stack: frame = |ifft2(pupil · exp(i kz defocus))|², centred."""

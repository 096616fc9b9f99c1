# Parallel MRI: an image and eight unknown coil sensitivities, from every second row of k-space.
#   tfpr simulate sample_data/camera.png --size 128 --problem mri --coils 8 --acceleration 2 -o data.h5
#   tfpr reconstruct configs/mri.yaml data.h5 -o result.h5
# Real coils are no exact polynomials, so the residual will not reach the default tolerance.
solver: {iterations: 1000, tolerance: 2e-4}

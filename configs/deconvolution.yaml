# Blind deconvolution: a picture and a 9×9 camera shake, from four frames through coded masks.
#   tfpr simulate sample_data/camera.png --size 128 --problem deconvolution --masks gaussian -o data.h5
#   tfpr reconstruct configs/deconvolution.yaml data.h5 -o result.h5
# The measurement file names its problem, and holds the masks and the kernel's support.
fidelity: {kind: exact}
solver: {iterations: 1000, max_rank: 5}

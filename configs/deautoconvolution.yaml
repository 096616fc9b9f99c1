# Deautoconvolution: a complex image from its autoconvolutions behind two phase masks.
#   tfpr simulate sample_data/camera.png --phase sample_data/cell.png --size 128 --problem deautoconvolution --masks phase --num-masks 2 -o data.h5
#   tfpr reconstruct configs/deautoconvolution.yaml data.h5 -o result.h5
fidelity: {kind: exact}
solver: {iterations: 500, max_rank: 5}

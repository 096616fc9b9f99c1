# Experiment 2: four masks, in the Sobolev inner product.
#   tfpr simulate sample_data/camera.png --num-masks 4 --seed 1 -o data.h5
#   tfpr reconstruct configs/paper/2_sobolev.yaml data.h5 -o result.h5
space: {kind: sobolev, mu: [0.25, 1, 1]}
fidelity: {kind: exact}
solver: {iterations: 100, tolerance: 0, max_rank: 5, precondition: false}
thresholding: {method: lanczos, k: 10, l: 5, delta: 1e-3}
reweighting: {every: 10, strength: 0.5}
polish: false

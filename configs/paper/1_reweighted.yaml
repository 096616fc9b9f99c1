# Experiment 1: the tensor-free method with reweighting.
#   tfpr simulate sample_data/cell.png --size 16 --num-masks 8 --seed 1 -o data.h5
#   tfpr reconstruct configs/paper/1_reweighted.yaml data.h5 -o result.h5
space: {kind: l2}
fidelity: {kind: exact, weights: false}
solver:
  iterations: 1000
  tolerance: 0
  max_rank: 256 # no limit
  tau: 1 # fixed steps and a start from zero, as in the paper
  sigma: 3.8e-7 # τσ‖A‖² < 1, as ‖A‖² ≤ 2.6e6 for these masks
  precondition: false
thresholding: {method: lanczos, k: 10, l: 5}
reweighting: {every: 10, strength: 0.5}
polish: false
precision: double

# Experiment 3: 1024×1024 pixels, whose tensor would take 16 TiB.
#   tfpr simulate sample_data/retina_1024.jpg --masks gaussian --num-masks 8 --seed 1 -o data.h5
#   tfpr reconstruct configs/paper/3_large.yaml data.h5 -o result.h5
space: {kind: l2}
fidelity: {kind: exact}
solver: {iterations: 1000, max_rank: 5, precondition: false}
thresholding: {method: block}
reweighting: {every: 10, strength: 0.5}
polish: false

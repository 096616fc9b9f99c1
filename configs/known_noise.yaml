# Noise of a known size: here its norm is 5 % of the data's.
#   tfpr reconstruct configs/known_noise.yaml data.h5 -o result.h5
fidelity: {kind: ball, noise: 0.05}

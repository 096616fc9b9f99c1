# Intensities that are counts of photons.
#   tfpr reconstruct configs/photon_counts.yaml data.h5 -o result.h5
fidelity: {kind: poisson}

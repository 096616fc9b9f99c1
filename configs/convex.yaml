# The convex method alone, on clean data, with a certificate for the result.
#   tfpr reconstruct configs/convex.yaml data.h5 -o result.h5
space: {kind: l2}
fidelity: {kind: exact}
reweighting: false
polish: false
certificate: true

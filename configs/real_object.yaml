# A real-valued object with edges, from noisy data.
#   tfpr reconstruct configs/real_object.yaml data.h5 -o result.h5
prior: {real: true, tv: true}

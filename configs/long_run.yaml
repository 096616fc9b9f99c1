# A large image on a shared machine. After any stop, add --resume to go on.
#   tfpr reconstruct configs/long_run.yaml data.h5 -o result.h5
memory: 4GiB
checkpoint: {every: 60}  # seconds
snapshots: false
solver: {iterations: 5000}

# The run of `make demo`. Paths start from this file's folder; all else is at its default.
data: ../out/demo/measured.h5
output: ../out/demo/result.h5
snapshots: {every: 5}

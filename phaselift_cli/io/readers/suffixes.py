"""The endings by which files are picked from a folder. This module loads no numerical code."""

CONTAINER_SUFFIXES = (".h5", ".hdf5", ".hdf", ".cxi", ".nxs", ".mat", ".npz")
PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".webp")
IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".npy", *CONTAINER_SUFFIXES)

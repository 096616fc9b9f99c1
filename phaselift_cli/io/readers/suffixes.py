"""The endings by which files are told apart. This module loads no numerical code."""

CONFIG_SUFFIXES = (".yaml", ".yml", ".json", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
CONTAINER_SUFFIXES = (*HDF5_SUFFIXES, ".cxi", ".nxs", ".ptyd", ".mat", ".npz")
PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".webp")
DETECTOR_SUFFIXES = (".edf", ".cbf", ".img", ".mccd", ".sfrm", ".mrc", ".mrcs", ".spe", ".dm3")
IMAGE_SUFFIXES = (*PICTURE_SUFFIXES, ".ppm", *DETECTOR_SUFFIXES, ".npy", *CONTAINER_SUFFIXES)

"""One small scan, stored in each of the ways that its formats describe."""

import h5py
import numpy as np
import scipy.io
import tifffile

RASTER, FRAME = (3, 5), (12, 16)
WAVELENGTH, DISTANCE, DETECTOR_PIXEL = 1.5e-10, 2.0, 75e-6
KEV = 1.239841984e-9 / WAVELENGTH
PIXEL = WAVELENGTH * DISTANCE / DETECTOR_PIXEL / np.array(FRAME)

_rng = np.random.default_rng(0)
FRAMES = _rng.poisson(200, (15, *FRAME)).astype(np.int32)
POSITIONS = np.round(3.0 * np.indices(RASTER).reshape(2, -1).T + _rng.uniform(-2, 0, (15, 2)), 2)
METRES = POSITIONS * PIXEL
# The specimen moves against the window, and CXI's rows and columns run along -y and -x.
MOVES = np.column_stack([METRES[:, 1], METRES[:, 0], np.zeros(15)])
AS_MATLAB_WRITES = FRAMES.swapaxes(1, 2)  # h5write reverses (row, column, frame)
DETECTOR = "entry_1/instrument_1/detector_1"


def hdf5(path, members, units=()):
    with h5py.File(path, "w") as file:
        file.update(members)
        for name, unit in dict(units).items():
            file[name].attrs["units"] = unit
    return path


def cxi_members(frames=FRAMES, moves=MOVES):
    return {
        f"{DETECTOR}/data": frames,
        f"{DETECTOR}/distance": DISTANCE,
        f"{DETECTOR}/x_pixel_size": DETECTOR_PIXEL,
        f"{DETECTOR}/y_pixel_size": DETECTOR_PIXEL,
        "entry_1/instrument_1/source_1/energy": KEV * 1.602176634e-16,
        "entry_1/sample_1/geometry_1/translation": moves,
    }


def cxi(folder):
    return {"intensities": hdf5(folder / "a.cxi", cxi_members())}


def cxi_with_its_translation_named(folder):
    path = cxi(folder)["intensities"]
    return {"intensities": path, "positions": f"{path}:entry_1/sample_1/geometry_1/translation"}


def cxi_with_a_turned_detector(folder):
    members = cxi_members(moves=np.column_stack([-METRES[:, 0], METRES[:, 1], np.zeros(15)]))
    members[f"{DETECTOR}/basis_vectors"] = DETECTOR_PIXEL * np.array([[1, 0, 0], [0, -1, 0]])
    members[f"{DETECTOR}/corner_position"] = [1e-3, 1e-3, members.pop(f"{DETECTOR}/distance")]
    del members[f"{DETECTOR}/x_pixel_size"], members[f"{DETECTOR}/y_pixel_size"]
    return {"intensities": hdf5(folder / "a.cxi", members)}


def cxi_with_oblong_pixels(folder):
    members = cxi_members(moves=MOVES / [2, 1, 1])
    members[f"{DETECTOR}/x_pixel_size"] *= 2
    return {"intensities": hdf5(folder / "a.cxi", members)}


def cxi_in_two_files(folder):
    for name, part in (("a1", np.s_[:9]), ("a2", np.s_[9:])):
        hdf5(folder / f"{name}.cxi", cxi_members(FRAMES[part], MOVES[part]))
    return {"intensities": folder / "a*.cxi"}


def nexus_raster(folder):
    motors, beam = "entry_1/sample_1/transformations", "entry_1/instrument_1/beam_1/energy"
    members = cxi_members(FRAMES.reshape(*RASTER, *FRAME))
    del members["entry_1/sample_1/geometry_1/translation"]
    members |= {
        "entry_1/definition": "NXcxi_ptycho",
        "entry_1/instrument_1/source_1/energy": 3.0,  # of the ring
        beam: KEV,
        f"{DETECTOR}/distance": DISTANCE * 1e3,
        f"{motors}/x": MOVES[:, 0].reshape(RASTER) * 1e6,
        f"{motors}/y": MOVES[:, 1].reshape(RASTER) * 1e6,
    }
    units = {beam: "keV", f"{DETECTOR}/distance": "mm", f"{motors}/x": "µm", f"{motors}/y": "um"}
    return {"intensities": hdf5(folder / "a.nxs", members, units)}


def cxi_in_millimetres(folder):
    members = cxi_members(moves=MOVES * 1e9)
    for name in ("distance", "x_pixel_size", "y_pixel_size"):
        del members[f"{DETECTOR}/{name}"]
    members[basis := f"{DETECTOR}/basis_vectors"] = [[0, -75, 0], [-75, 0, 0]]
    members[corner := f"{DETECTOR}/corner_position"] = [0, 0, DISTANCE * 1e3]
    members[energy := "entry_1/instrument_1/source_1/energy"] = KEV * 1e3
    units = {basis: "micrometer", corner: "mm", energy: "electron_volt"}
    units["entry_1/sample_1/geometry_1/translation"] = "nm"
    return {"intensities": hdf5(folder / "a.cxi", members, units)}


def cxi_with_a_tilted_detector(folder):
    """Swung by 60° about the vertical, so that half of a step along x shows."""
    across, normal = np.array([-0.5, 0, 0.75**0.5]), np.array([0.75**0.5, 0, 0.5])
    members = cxi_members(moves=MOVES * [2, 1, 1])
    members[f"{DETECTOR}/basis_vectors"] = DETECTOR_PIXEL * np.array([[0, -1, 0], across]).T
    members[f"{DETECTOR}/corner_position"] = members.pop(f"{DETECTOR}/distance") * normal + across
    return {"intensities": hdf5(folder / "a.cxi", members)}


def axis(values, vector, units="m", on=".", kind="translation"):
    return values, {"vector": vector, "units": units, "depends_on": on, "transformation_type": kind}


def nxptycho(folder, axes, entry="entry", more=()):
    """`axes` are the sample's, unless their names are paths within the entry."""
    detector = f"{entry}/instrument/detector"
    members = {f"{entry}/definition": "NXptycho", f"{entry}/instrument/beam/wavelength": WAVELENGTH}
    members |= {k.replace(DETECTOR, detector): v for k, v in cxi_members().items() if DETECTOR in k}
    members |= {f"{entry}/{name}": value for name, value in dict(more).items()}
    with h5py.File(hdf5(path := folder / "a.nxs", members), "r+") as file:
        for name, (values, attributes) in axes.items():
            place = f"{entry}/{name}" if "/" in name else f"{entry}/sample/transformations/{name}"
            file.create_dataset(place, data=values).attrs.update(attributes)
    return {"intensities": path}


X, Y, Z = np.eye(3)
PLAIN_AXES = {"x": axis(MOVES[:, 0], X), "y": axis(MOVES[:, 1], Y)}


def nexus_with_reversed_motors_in_two_units(folder):
    axes = {"x": axis(-1e3 * MOVES[:, 0], -X, "mm"), "y": axis(-1e6 * MOVES[:, 1], -Y, "um")}
    return nxptycho(folder, axes)


def nexus_with_coarse_and_fine_stages(folder):
    coarse = np.arange(15) // 5 * 1e-6
    axes = {"x_coarse": axis(coarse, X), "x_fine": axis(MOVES[:, 0] - coarse, X)}
    axes |= {"y_fine": axis(MOVES[:, 1], Y), "z": axis(0.3, Z)}
    return nxptycho(folder, axes, "entry_1")


def nexus_with_a_stage_on_a_turntable(folder):
    axes = {"vertical": axis(MOVES[:, 1], Y)}
    axes["rotation"] = axis(np.full(15, 60.0), Y, "degree", "vertical", "rotation")
    return nxptycho(folder, axes | {"horizontal": axis(2 * MOVES[:, 0], X, on="rotation")})


def nexus_with_a_chain_through_positioners(folder):
    axes = {"sample/a/value": axis(MOVES[:, 0], X, on="/entry/sample/b/value")}
    axes |= {"sample/b/value": axis(MOVES[:, 1], Y), "unused": axis(np.arange(15.0), X)}
    return nxptycho(folder, axes, more={"sample/depends_on": "a/value"})


def nexus_with_a_detector_upside_down(folder):
    axes = {"x": axis(-MOVES[:, 0], X), "y": axis(-MOVES[:, 1], Y)}
    axes["instrument/detector/transformations/roll"] = axis(180, Z, "deg", kind="rotation")
    return nxptycho(folder, axes)


def nexus_with_a_detector_module(folder):
    axes = {"x": axis(-MOVES[:, 0], X), "y": axis(MOVES[:, 1], Y)}
    for side, vector in (("fast", X), ("slow", -Y)):
        axes[f"instrument/detector/module/{side}_pixel_direction"] = axis(DETECTOR_PIXEL, vector)
    return nxptycho(folder, axes)


def ptylab(folder, **more):
    stored = FRAMES[:, :, ::-1].swapaxes(1, 2)  # 5 transposes, and then flips the columns
    lengths = {"wavelength": [WAVELENGTH], "dxd": [DETECTOR_PIXEL], "zo": [DISTANCE]}
    members = {"ptychogram": stored, "encoder": METRES.T, "orientation": [5]} | lengths | more
    return {"intensities": hdf5(folder / "a.hdf5", members)}


def fold_slice(folder):
    members = {"ppX": METRES[None, :, 1] / PIXEL[1] * 2e-8, "ppY": POSITIONS[None, :, 0] * 2e-8}
    hdf5(folder / "data_roi0_para.hdf5", members | {"dx": [2e-8]})
    return {"intensities": hdf5(folder / "data_roi0_dp.hdf5", {"dp": AS_MATLAB_WRITES})}


def fold_slice_as_a_folder(folder):
    fold_slice(folder)
    return {"intensities": folder}


def fold_slice_in_angstroms(folder, **more):
    members = {"ppX": 0.2 * POSITIONS[:, 1], "ppY": 0.2 * POSITIONS[:, 0]}
    hdf5(folder / "data_roi0_para.hdf5", members | (more or {"dx": 0.2}))
    return {"intensities": hdf5(folder / "data_roi0_dp.hdf5", {"dp": AS_MATLAB_WRITES})}


def ptychodus(folder):
    members = {f"probe_position_{axis}_m": METRES[:, at] for at, axis in enumerate("yx")}
    with h5py.File(hdf5(folder / "a_para.hdf5", members | {"object": [[1j]]}), "r+") as file:
        file["object"].attrs.update(pixel_height_m=PIXEL[0], pixel_width_m=PIXEL[1])
    return {"intensities": hdf5(folder / "a_dp.hdf5", {"dp": FRAMES})}


def ptyd(folder, more=()):
    members = {"meta/psize": [DETECTOR_PIXEL] * 2, "meta/energy": KEV, "meta/distance": DISTANCE}
    for number, part in enumerate(np.array_split(np.arange(15), 12)):
        members[f"chunks/{number}/data"] = FRAMES[part]
        members[f"chunks/{number}/positions"] = METRES[part]
        members[f"chunks/{number}/weights"] = np.ones(FRAMES[part].shape)
    return {"intensities": hdf5(folder / "a.ptyd", members | dict(more))}


def npz(folder):
    np.savez(folder / "a.npz", intensities=FRAMES, positions=POSITIONS)
    return {"intensities": folder / "a.npz"}


def npz_with_axes_of_one(folder):
    probe = np.ones((1, 1, 1, 1, *FRAME), complex)
    np.savez(folder / "a.npz", data=FRAMES[None], scan=POSITIONS[None], probe=probe)
    return {"intensities": folder / "a.npz"}


def npy_raster_with_frames_last(folder):
    np.save(folder / "a.npy", np.moveaxis(FRAMES, 0, -1).reshape(*FRAME, *RASTER))
    np.save(folder / "p.npy", POSITIONS.T.reshape(2, *RASTER))
    return {"intensities": folder / "a.npy", "positions": folder / "p.npy"}


def matlab_raster(folder):
    raster = np.moveaxis(FRAMES, 0, -1).reshape(*FRAME, *RASTER, order="F")
    scipy.io.savemat(folder / "a.mat", {"cbed": raster})
    scipy.io.savemat(folder / "p.mat", {"xpos": POSITIONS[:, 1], "ypos": POSITIONS[:, 0], "n": 15})
    return {"intensities": folder / "a.mat", "positions": folder / "p.mat"}


def tiff_and_csv(folder):
    tifffile.imwrite(folder / "a.tif", FRAMES)
    np.savetxt(folder / "p.csv", POSITIONS[:, ::-1], delimiter=",", header="x,y")
    return {"intensities": folder / "a.tif", "positions": folder / "p.csv"}


WAYS = [
    *(cxi, cxi_with_its_translation_named, cxi_with_a_turned_detector, cxi_with_oblong_pixels),
    *(cxi_in_two_files, nexus_raster, ptylab, fold_slice, ptyd, npz, npz_with_axes_of_one),
    *(npy_raster_with_frames_last, matlab_raster, tiff_and_csv),
]
VARIATIONS = [  # which are fuzzed only on demand
    *(ptychodus, cxi_in_millimetres, nexus_with_a_stage_on_a_turntable),
    *(fold_slice_as_a_folder, fold_slice_in_angstroms, cxi_with_a_tilted_detector),
    *(nexus_with_reversed_motors_in_two_units, nexus_with_coarse_and_fine_stages),
    *(nexus_with_a_chain_through_positioners, nexus_with_a_detector_upside_down),
    nexus_with_a_detector_module,
]

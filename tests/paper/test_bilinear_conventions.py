"""Blurred frames and k-space as other programs and scanners store them."""

import json

import h5py
import numpy as np
import pytest
from scipy import ndimage, signal
from scipy.fft import fft2, fftshift, ifftshift

from phaselift_cli import check_adjoints
from phaselift_cli.instruments.bilinear.base import Subspace
from phaselift_cli.instruments.bilinear.cut_frames import BEYOND, Cut, CutBlur
from phaselift_cli.instruments.bilinear.mri import to_corner
from phaselift_cli.instruments.bilinear.simulation import coil_sensitivities, row_sampling

RNG = np.random.default_rng(0)
SCENE = 0.2 + ndimage.gaussian_filter(RNG.random((28, 30)), 1)
MASKS = RNG.normal(size=(4, *SCENE.shape))
KERNEL = (KERNEL := 0.3 + RNG.random((3, 3))) / KERNEL.sum()
MIDDLE, AXES = np.s_[..., 4:-4, 4:-4], (-2, -1)


def solved(tfpr, folder, **arrays):
    np.savez(folder / "a.npz", **arrays)
    record = json.loads(tfpr("reconstruct", folder / "a.npz", "--json").stdout)
    with h5py.File(record["output"]) as file:
        return file["image"][()], " ".join(record["warnings"])


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("beyond", BEYOND)
def test_a_cut_blur_is_a_convolution_of_the_padded_scene(beyond):
    spaces = [Subspace({}, "any", shape, "double") for shape in (SCENE.shape, KERNEL.shape)]
    blur = CutBlur(MASKS, *spaces, SCENE.shape, Cut((1, 1), beyond))
    scenes = MASKS * SCENE
    scenes = scenes if beyond == "unknown" else np.pad(scenes, [(0, 0), (1, 1), (1, 1)], beyond)
    expected = fft2([signal.convolve2d(each, KERNEL, "valid") for each in scenes], norm="ortho")
    np.testing.assert_allclose(blur.forward(SCENE, KERNEL), expected, atol=1e-12)
    check_adjoints(blur)


@pytest.mark.parametrize("way", ["corner", "wrap", "reflect", "valid", "scene"])
def test_kernel_and_edges_are_told_from_the_frames(tfpr, tmp_path, way):
    image, masks = SCENE[MIDDLE], MASKS[MIDDLE]
    if way == "scene":
        frames = ndimage.convolve(MASKS * SCENE, KERNEL[None])[MIDDLE]
    elif way == "valid":
        frames = signal.convolve(masks * image, KERNEL[None], "valid")
    else:
        mode, origin = ("wrap", (0, -1, -1)) if way == "corner" else (way, 0)
        frames = ndimage.convolve(masks * image, KERNEL[None], mode=mode, origin=origin)
    found, told = solved(tfpr, tmp_path, blurred=frames, masks=masks, kernel_support=KERNEL > 0)
    seen = np.s_[1:-1, 1:-1] if way in ("valid", "scene") else ()
    assert error(found[seen], image[seen]) < 1e-3
    assert ("centred" in told) == (way != "corner")


@pytest.mark.parametrize("shape", [(32, 32), (31, 45)])
@pytest.mark.parametrize("has_air", [False, True])
def test_each_kspace_convention_gives_the_model_s(shape, has_air):
    down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    image = (1 + RNG.random(shape)) * (np.hypot(down, across) < (0.8 if has_air else 2))
    coils, sampling = coil_sensitivities(8, shape, RNG) * image, row_sampling(shape, 2)
    for kspace, where in [
        (fft2(coils), sampling),
        (fftshift(fft2(coils), AXES), fftshift(sampling)),
        (fftshift(fft2(ifftshift(coils, AXES)), AXES), fftshift(sampling)),
    ]:
        found, taken, _ = to_corner(kspace * where, where)
        np.testing.assert_allclose(found, fft2(coils) * sampling, atol=1e-9)
        np.testing.assert_array_equal(taken, sampling)
    if has_air:
        assert "across the image's edges" in to_corner(fft2(ifftshift(coils, AXES)), sampling)[2][0]


def test_a_scanner_s_file_with_the_coils_last(tfpr, tmp_path):
    coils = coil_sensitivities(6, SCENE.shape, RNG) * SCENE
    kspace = fftshift(fft2(ifftshift(coils, AXES), norm="ortho"), AXES)
    found, told = solved(tfpr, tmp_path, kspace=np.moveaxis(kspace, 0, -1)[None])
    assert error(np.abs(found) * SCENE.size**0.5, np.linalg.norm(coils, axis=0)) < 1e-3
    assert "as scanners do" in told and "shortest axis" in told

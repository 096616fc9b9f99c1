"""Pictures as cameras and editors save them."""

import h5py
import imagecodecs
import numpy as np
import pytest
import scipy.io
import tifffile
from data_builders import refusal, save_hdf5, save_mat73
from PIL import Image, ImageOps

from phaselift_cli.io.images import read_image, read_phase

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (6, 9), np.uint8)
RGB = RNG.integers(0, 256, (6, 9, 3), np.uint8)
DEEP = RNG.integers(0, 2**16, (6, 9, 4), np.uint16)
FIELD = RNG.normal(size=(6, 9)) + 1j * RNG.normal(size=(6, 9))


def luminance(colours):
    return 0.2126 * colours[..., 0] + 0.7152 * colours[..., 1] + 0.0722 * colours[..., 2]


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "gif", "pgm"])
def test_grey_levels_run_from_zero_to_one(tmp_path, suffix):
    Image.fromarray(GREY).save(path := tmp_path / f"a.{suffix}")
    np.testing.assert_array_equal(read_image(path), GREY / 255)
    np.testing.assert_array_equal(read_image(path.rename(tmp_path / "misnamed.npy")), GREY / 255)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_colour_alpha_palette_and_depth(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    palette = Image.fromarray(RGB).quantize(16)
    for picture, expected in [
        (Image.fromarray(RGB), luminance(RGB) / 255),
        (Image.fromarray(RGB).convert("RGBA"), luminance(RGB) / 255),
        (Image.fromarray(np.dstack([RGB, GREY])), luminance(RGB) / 255 * GREY / 255),
        (Image.fromarray(RGB[..., :2]), RGB[..., 0] / 255 * RGB[..., 1] / 255),
        (palette, luminance(np.asarray(palette.convert("RGB"))) / 255),
        (Image.fromarray(DEEP[..., 0]), DEEP[..., 0] / 65535),
        (Image.fromarray(GREY > 99), GREY > 99),
    ]:
        picture.save(path)
        np.testing.assert_allclose(read_image(path), expected, atol=1e-12)


def test_sixteen_bit_colour_png_keeps_its_depth(tmp_path):
    path = tmp_path / "a.png"
    for values, expected in [
        (DEEP[..., :3], luminance(DEEP)),
        (DEEP, luminance(DEEP) * DEEP[..., 3] / 65535),
        (DEEP[..., :2], DEEP[..., 0] / 65535 * DEEP[..., 1]),
    ]:
        path.write_bytes(imagecodecs.png_encode(values.copy()))
        np.testing.assert_allclose(read_image(path), expected / 65535)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_pictures_are_turned_upright(tmp_path, suffix, orientation):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(GREY).save(path := tmp_path / f"a.{suffix}", exif=exif)
    with path.open("rb") as stream, Image.open(stream) as picture:
        shown = np.asarray(ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(read_image(path), shown / 255)


def test_tiff_display_settings_and_thumbnails(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, GREY, photometric="miniswhite", metadata=None)
    np.testing.assert_array_equal(read_image(path), (255 - GREY) / 255)
    tifffile.imwrite(path, GREY > 99)
    np.testing.assert_array_equal(read_image(path), GREY > 99)
    tifffile.imwrite(path, GREY, imagej=True, colormap=RNG.integers(0, 2**16, (3, 256), np.uint16))
    np.testing.assert_array_equal(read_image(path), GREY / 255)
    with tifffile.TiffWriter(path) as file:
        file.write(GREY)
        file.write(GREY[:2, :2], subfiletype=1)
    np.testing.assert_array_equal(read_image(path), GREY / 255)


def test_arrays_keep_their_values(tmp_path):
    np.save(tmp_path / "a.npy", FIELD)
    np.savez(tmp_path / "a.npz", field=FIELD, wavelength=0.5)
    scipy.io.savemat(tmp_path / "a.mat", {"u": FIELD})
    scipy.io.savemat(tmp_path / "v4.mat", {"u": FIELD}, format="4")
    tifffile.imwrite(tmp_path / "a.tif", FIELD)
    save_mat73(tmp_path / "b.mat", u=FIELD)
    save_hdf5(tmp_path / "a.h5", truth=FIELD, masks=GREY)
    save_hdf5(tmp_path / "a.cxi", **{"entry_1/image_1/data": FIELD, "x": GREY})
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_image(path), FIELD)
    np.testing.assert_array_equal(read_image(tmp_path / "a.h5:/masks"), GREY)
    np.save(tmp_path / "a.npy", RGB)
    np.testing.assert_allclose(read_image(tmp_path / "a.npy"), luminance(RGB))


def test_phase_pictures_are_scaled_and_arrays_are_radians(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    np.testing.assert_allclose(read_phase(tmp_path / "a.png", 2.0), 2 * (GREY / 255))
    tifffile.imwrite(tmp_path / "a.tif", FIELD.real)
    np.testing.assert_array_equal(read_phase(tmp_path / "a.tif", 2.0), FIELD.real)
    np.save(tmp_path / "a.npy", FIELD)
    assert "must be real" in refusal(read_phase, tmp_path / "a.npy", 2.0)


def test_what_is_not_one_image_is_refused(tmp_path):
    for values, cause in [
        (np.ones((5, 6, 7)), "expected one image"),
        (np.ones(5), "expected one image"),
        (np.ones((0, 5)), "empty"),
        (np.full((2, 2), np.nan), "4 values are NaN"),
    ]:
        np.save(tmp_path / "a.npy", values)
        assert cause in refusal(read_image, tmp_path / "a.npy")
    for content, cause in [(b"", "empty"), (b"1,2\n3,4\n", "known format")]:
        (tmp_path / "a.png").write_bytes(content)
        assert cause in refusal(read_image, tmp_path / "a.png")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["text"] = "words"
    assert "no arrays" in refusal(read_image, tmp_path / "a.h5")


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Touch(tmp_path / "ran")] * 2] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    for name in ("a.npy", "a.npz"):
        assert "pickled" in refusal(read_image, tmp_path / name)
    assert not (tmp_path / "ran").exists()

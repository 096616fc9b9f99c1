"""What a file says of its own frames is used, in one file or many."""

import h5py
import numpy as np
import pytest
import tifffile
from data_builders import centred, counts, load, measure, natural, refusal, said, save_hdf5, scene
from PIL import Image

FRAMES, MASKS = scene("phase")
COUNTS = counts(FRAMES).astype("u4")
DETECTOR, IMAGE = "entry_1/instrument_1/detector_1", "entry_1/image_1"
NEXUS = "entry/instrument/detector"
BITS = np.zeros(FRAMES.shape[1:], "u4")
BITS[5, 7], BITS[6, 7] = 4, 2**31  # the second only describes its pixel


def under(group, **arrays):
    return {f"{group}/{name}": values for name, values in arrays.items()}


def assert_is(found, frames, valid=True):
    np.testing.assert_allclose(found.intensities, frames * valid, atol=1e-6)
    assert np.all(valid) if found.valid is None else (found.valid == valid).all()


def test_each_cxi_file_has_its_own_dark_and_mask(tmp_path):
    bits = np.array([BITS, BITS, BITS, BITS[::-1]])
    for at, part in enumerate((slice(3), slice(3, 4))):
        dark = np.full(BITS.shape, 10 + at)
        arrays = under(DETECTOR, data=COUNTS[part] + dark, data_dark=dark, mask=bits[part][0])
        save_hdf5(tmp_path / f"{at}.cxi", **arrays)
    assert_is(load(tmp_path, tmp_path / "*.cxi", MASKS), COUNTS, bits != 4)


def test_a_cxi_link_leads_to_what_describes_the_frames(tmp_path):
    other = DETECTOR.replace("detector_1", "detector_2")
    save_hdf5(
        path := tmp_path / "a.cxi",
        **under(DETECTOR, data=centred(COUNTS) + 5, data_dark=0 * BITS + 5),
        **under(other, data=centred(COUNTS) + 9, data_dark=0 * BITS + 9),
        **under(IMAGE, data=np.sqrt(COUNTS), mask=BITS, is_fft_shifted=1),
        **under(IMAGE, data_type="unphased amplitude"),
        **{"entry_1/data_1/data": h5py.SoftLink(f"/{IMAGE}/data")},
        **{"entry_1/data_2/data": h5py.SoftLink(f"/{other}/data")},
    )
    assert_is(load(tmp_path, path, MASKS), COUNTS)
    assert_is(load(tmp_path, tmp_path / "a.cxi:/entry_1/data_2/data", MASKS), COUNTS)
    assert_is(load(tmp_path, tmp_path / "a.cxi:/entry_1/data_1/data", MASKS), COUNTS, BITS != 4)


def test_a_cxi_image_states_its_centre_and_its_kind(tmp_path):
    frames = np.random.default_rng(0).random(FRAMES.shape)  # nothing to detect
    arrays = under(IMAGE, data=np.roll(frames, (18, 27), (1, 2)), image_center=[27.5, 18.5, 0.5])
    assert_is(load(tmp_path, save_hdf5(tmp_path / "a.cxi", **arrays), MASKS), frames)
    path = save_hdf5(tmp_path / "a.cxi", **arrays, **under(IMAGE, data_type="autocorrelation"))
    assert "autocorrelation" in refusal(load, tmp_path, path, MASKS)


def test_nexus_masks_limits_and_signals(tmp_path):
    arrays = under(NEXUS, pixel_mask=BITS, saturation_value=30_000, underload_value=1)
    path = save_hdf5(
        tmp_path / "a.nxs", **arrays, **under("entry/plot", g=COUNTS, other=COUNTS * 0)
    )
    with h5py.File(path, "r+") as file:
        file.attrs["default"], file["entry"].attrs["default"] = "entry", "plot"
        file["entry/plot"].attrs["signal"] = "g"
    valid = (BITS != 4) & (COUNTS <= 30_000) & (COUNTS > 0)
    assert_is(load(tmp_path, path, MASKS), COUNTS, valid)
    named = load(tmp_path, COUNTS, MASKS, valid=tmp_path / f"a.nxs:{NEXUS}/pixel_mask")
    assert_is(named, COUNTS, BITS != 4)


@pytest.mark.parametrize("name", ["a_master.h5", "a_data_*.h5", "a_*.h5"])
def test_an_eiger_series_by_any_of_its_names(tmp_path, name):
    factors = np.where(np.arange(48) % 3, 0.8, 2) + 0 * BITS
    links = {}
    for at in (1, 2, 3):  # the series ended before its third file
        links[f"data_{at:06}"] = h5py.ExternalLink(f"a_data_{at:06}.h5", "/entry/data/data")
    for at, part in enumerate(np.split(COUNTS / factors, 2), start=1):
        save_hdf5(tmp_path / f"a_data_{at:06}.h5", **{"entry/data/data": part})
    specific = under(f"{NEXUS}/detectorSpecific", pixel_mask=BITS, flatfield=factors)
    arrays = specific | under(NEXUS, flatfield_correction_applied=0) | under("entry/data", **links)
    save_hdf5(tmp_path / "a_master.h5", **arrays)
    found = load(tmp_path, tmp_path / name, MASKS)
    assert_is(found, COUNTS * np.mean(1 / factors), BITS != 4)
    assert name == "a_data_*.h5" or "data_000003, whose file is missing" in said(found)


@pytest.mark.parametrize("name", ["s0.ome.tif", "s*.ome.tif"])
def test_an_ome_set_counts_once_and_in_its_own_order(tmp_path, name):
    planes = "".join(
        f'<TiffData FirstT="{at}" IFD="{at // 2}" PlaneCount="1">'
        f'<UUID FileName="s{at % 2}.ome.tif">urn:uuid:{at % 2}</UUID></TiffData>'
        for at in range(4)
    )
    for at in (0, 1):
        text = (
            f'<OME UUID="urn:uuid:{at}"><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" '
            'Type="uint32" SizeX="48" SizeY="40" SizeC="1" SizeZ="1" SizeT="4">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(
            tmp_path / f"s{at}.ome.tif", COUNTS[at::2], description=text, metadata=None
        )
    assert_is(load(tmp_path, tmp_path / name, MASKS), COUNTS)
    (tmp_path / "s1.ome.tif").unlink()
    assert "not whole" in said(load(tmp_path, tmp_path / name, MASKS[::2]))


def test_one_channel_of_colour_frames(tmp_path):
    levels = (COUNTS // 256).astype("u1")
    for at, frame in enumerate(levels):
        Image.fromarray(np.dstack([frame // 9, frame, frame // 3])).save(tmp_path / f"{at}.png")
    assert "data.channel" in said(load(tmp_path, tmp_path / "*.png", MASKS))
    assert_is(load(tmp_path, tmp_path / "*.png", MASKS, channel="green"), levels)


@pytest.mark.parametrize("flip", ["none", "vertical"])
def test_a_beam_between_pixels(tmp_path, flip):
    rows, columns = np.arange(40)[:, None] - 19.5, np.arange(48)[:, None] - 24.25
    down, across = (
        np.exp(-2j * np.pi * rows * range(20) / 40),
        np.exp(-2j * np.pi * columns * range(24) / 48),
    )
    frames = np.abs(down @ (MASKS * natural((20, 24))) @ across.T) ** 2
    stored = frames if flip == "none" else frames[:, ::-1]
    found = load(tmp_path, stored, MASKS, zero_frequency=(19.5, 24.25), flip=flip)
    assert_is(found, measure(natural((20, 24)), found.masks, (40, 48)))


@pytest.mark.parametrize("padding", [1, 2, 4])
@pytest.mark.parametrize("place", [centred, np.asarray])
def test_defocused_spots_show_where_zero_frequency_is(tmp_path, padding, place):
    squares = np.sum(np.mgrid[-1:1:32j, -1:1:32j] ** 2, axis=0)
    masks = np.exp(1j * np.multiply.outer([8, -8, 20, -20], squares)) * (squares < 1)
    frames = measure(natural((32, 32)), masks, (32 * padding,) * 2)
    assert_is(load(tmp_path, place(frames), masks), frames)


def test_a_nexus_file_that_was_copied_without_its_metadata(tmp_path):
    gone = h5py.ExternalLink("meta.h5", "/x")
    arrays = under("entry1/instrument", other=gone, **under("camera", data=COUNTS, pixel_mask=gone))
    found = load(tmp_path, save_hdf5(tmp_path / "a.nxs", **arrays, more=BITS), MASKS)
    assert_is(found, COUNTS)
    assert "pixel_mask: links to meta.h5" in said(found)

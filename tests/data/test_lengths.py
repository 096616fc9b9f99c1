"""The numbers on the bench, as people type them."""

import pytest
from data_builders import refusal

from phaselift_cli.io.config.loading import load_config

WAYS = {
    ("wavelength", 1.064e-6): [
        *("1064 nm", "1064nm", "1.064 µm", "1.064 microns", "10640 Å", "1.064e-6", "1 064 nm"),
        *("1.064×10^-6 m", "1.064 x 10⁻⁶", "1064 [nm]", "1064\xa0NM", "0,001064 mm"),
    ],
    ("pixel", 5.86e-6): ["5,86 um", "5.86 µm/pixel", "5,86e-6", "5.86u"],
    ("energy", 12600): ["12.6 keV", "12600 eV", "12,6 kiloelectronvolts"],
    ("defocus", (-4e-7, 0, 4e-7)): [
        *("[-400 nm, 0, 0.4 um]", "[-0.4, 0, 0.4 um]", "[-400, 0, 400] nm", "[-4e-7, 0, 400 nm]"),
        *("-400 nm, 0, 400 nm", "[–0.4 um; 0; 0.4 um]", "-400 0 +400 nm"),
        *("-0,4 um; 0; 0,4 um", "[-400nm,0,400nm]"),
    ],
    ("na", 0.85): [".85", "0,85"],
    ("scan_rotation", -90): ["-90", "−90°", "-90 deg", "-1.5707963268 rad"],
    ("defocus", (-0.04, 0, 0.04)): ["[-0.04, 0, 40 mm]", "[-40, 0, 40 mm]"],
}


@pytest.mark.parametrize("key, value", WAYS)
def test_each_way_gives_the_same_value(tmp_path, key, value):
    for text in WAYS[key, value]:
        (path := tmp_path / "c.yaml").write_text(f"optics:\n  {key}: {text}\n", encoding="utf-8")
        for config in (load_config(path), load_config(None, [f"optics.{key}={text}"])):
            assert getattr(config.optics, key) == pytest.approx(value, rel=1e-9, abs=0), text


@pytest.mark.parametrize(
    "text, cause",
    [
        ("wavelength=633", "add its unit"),
        ("wavelength=1,064 nm", "thousands or decimals"),
        ("defocus=[-0,5 um, 0, 0,5 um]", "decimal"),
        ("defocus=[-40, 0, 40]", "add its unit"),
        ("energy=12.6", "needs its unit"),
    ],
)
def test_what_is_ambiguous_is_refused(text, cause):
    assert cause in refusal(load_config, None, [f"optics.{text}"])


def test_an_electron_microscope_s_energy_is_doubted():
    assert "1.969 pm" in load_config(None, ["optics.energy=300 keV"]).optics.doubts()[0]


def test_propagation_by_its_usual_names():
    for text, value in (("Near field", "near"), ("Fraunhofer", "far")):
        assert load_config(None, [f"optics.propagation={text}"]).optics.propagation == value

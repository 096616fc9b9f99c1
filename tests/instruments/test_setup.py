import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from phaselift_cli.instruments.setup import Setup

SPELLINGS = ["5.86 um", "5.86um", "5.86 µm", "5.86 μm", "5,86 µm", "5860 NM", "0.00586 mm", 5.86e-6]
SPELLINGS += ["5.86e-6 m", "5.86 microns", "5.86\u00a0micrometres", "58600 Å", " +5.86 um "]


@pytest.mark.parametrize("text", SPELLINGS)
def test_a_length_is_the_same_however_it_is_written(text):
    assert Setup(pixel=text).pixel == 5.86e-6


@pytest.mark.parametrize(
    "text", [5.86, "5.86", "5,860 nm", "5.86 px", "um", "nan um", "1e999 um", True, 0, "5 um 3"]
)
def test_what_is_no_plausible_length_is_refused(text):
    with pytest.raises(ValidationError):
        Setup(pixel=text)


def test_an_energy_gives_the_wavelength():
    assert Setup(energy="12.398 keV")["wavelength"] == pytest.approx(1e-10, rel=1e-4)
    assert Setup(energy="2 eV").over(Setup(wavelength="1 um", na=0.5)) == Setup(
        energy="2 eV", na=0.5
    )


@settings(max_examples=50, derandomize=True)
@given(st.floats(1e-9, 1e3), st.lists(st.floats(-100, 100), min_size=1, max_size=3))
def test_stored_lengths_read_back_exactly(distance, defocus):
    setup = Setup(distance=f"{distance!r} m", defocus=[f"{each!r} m" for each in defocus])
    assert (setup.distance, setup.defocus) == (distance, tuple(defocus))
    assert Setup.model_validate(setup.stated()) == setup

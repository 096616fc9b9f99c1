"""The lines that `tfpr init` offers: each key with an example and a comment."""

from phaselift_cli.instruments.base import Instrument
from phaselift_cli.instruments.lengths import format_length
from phaselift_cli.instruments.setup import Setup

Offer = tuple[str, str]

# By the array that calls for them; the frames themselves call for the first group.
_DATA: dict[str, dict[str, Offer]] = {
    "intensities": {
        "intensities": ("frames.tif", "a stack, glob, folder, .npy, .mat, or file.h5:/path"),
        "dark": ("dark.tif", "frames to subtract, or one number"),
        "valid": ("good_pixels.png", "non-zero = use; one frame, or one for each"),
        "values": ("intensities", "or amplitudes"),
        "saturation": ("4095", "counts from this level up are left out"),
        "exposure": ("exposures.txt", "a factor for each frame; or a list, as in [1, 1, 2, 2]"),
        "transpose": ("false", "swap the frames' rows and columns"),
        "flip": ("none", "vertical | horizontal | both"),
    },
    "masks": {
        "masks": ("masks/*.png", "one for each frame"),
        "mask_type": ("auto", "amplitude | phase | complex"),
        "mask_2pi": ("256", "for phase masks: the grey level that means 2π"),
        "full_shape": ("[512, 512]", "of the whole pattern, if the detector crops it"),
    },
    "positions": {
        "positions": ("positions.csv", "the row and column of each frame's window"),
        "position_unit": ("um", "or px of the image"),
    },
    "probe": {"probe": ("probe.npy", "a guess; none is needed")},
    "angles": {
        "angles": ("angles.csv", "the row and column of each frame's illumination"),
        "angle_unit": ("sine", "deg | rad | mrad; or a length, for the places of LEDs"),
    },
}
_PATTERNS = {
    "beamstop": ("4", "its radius in pixels, or a picture: non-zero = hidden"),
    "zero_frequency": ("auto", "corner | center | [row, column]"),
}
_PICTURES = {"flat": ("flat.tif", "a frame without the specimen")}
_OPTICS: dict[str, Offer] = {
    "wavelength": ("633 nm", "or an energy: key, in eV or keV"),
    "pixel": ("0.65 um", "of a mask; without masks, of a frame at the specimen"),
    "detector_pixel": ("5.86 um", "the camera's pitch"),
    "distance": ("150 mm", "to the detector, or the lens's focal length"),
    "propagation": ("far", "or near"),
    "focus_distance": ("3.65 mm", "from the focus of a cone beam to the specimen"),
    "defocus": ("[-40 um, 0, 40 um]", "for each frame; or defocus_step, for even steps"),
    "na": ("0.5", "the objective's numerical aperture"),
    "index": ("1", "of the medium"),
}
_ALL = """\
# output: result.h5
# start: earlier.h5        # a result or an array to begin from
"""
_OF_CAMERAS = """\
# calibrate: auto          # none, or a list of what to fit
# modes: auto              # or their number, for partly coherent light

# The defaults need no tuning. Add what you know about the object:
# prior:
#   support: support.png   # non-zero where the object may be
#   real: true             # it has no phase
#   tv: true               # it has flat areas and sharp edges

# fidelity: {kind: auto}   # exact | tikhonov (alpha) | ball (noise) | poisson
"""
_OF_OTHERS = """\

# The defaults need no tuning. The file holds the masks and supports, if there are any.
# fidelity: {kind: auto}   # exact | tikhonov (alpha) | ball (noise)
"""


def data_offers(instrument: Instrument) -> dict[str, Offer]:
    """Those that the instrument cannot do without come first."""
    entries, offers = instrument.entries, dict[str, Offer]()
    for name in entries:
        offers |= _DATA.get(name, {})
    offers |= _PATTERNS if entries.keys() & {"masks", "positions"} else _PICTURES
    needed = [name for name, entry in entries.items() if entry.required and name in offers]
    return {name: offers[name] for name in (*needed, *offers)}


def optics_offers(instrument: Instrument) -> dict[str, Offer]:
    offers = {key: _OPTICS[key] for key in (*instrument.needs, *instrument.takes) if key in _OPTICS}
    examples = optics_texts(instrument.example)
    return {key: (examples.get(key, text), comment) for key, (text, comment) in offers.items()}


def optics_texts(setup: Setup) -> dict[str, str]:
    """The keys that are set, as a person would write them."""

    def text(value: object) -> str:
        if isinstance(value, tuple | list):
            return f"[{', '.join(map(text, value))}]"
        if isinstance(value, str) and value.endswith(" m"):
            return format_length(float(value[:-2]), 10)
        return str(value).lower() if isinstance(value, bool) else str(value)

    return {key: text(value) for key, value in setup.stated().items()}


def closing_lines(instrument: Instrument) -> str:
    rest = _OF_CAMERAS if instrument.has_camera else _OF_OTHERS
    return f"{_ALL}{rest}# solver: {{iterations: 1000}}\n"

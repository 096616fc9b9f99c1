from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from phaselift_cli.instruments.base import measurement_checksum
from phaselift_cli.io.measurements import load_measurement
from phaselift_cli.io.store.results import Header, write_result


@pytest.fixture(scope="session")
def make_result():
    """Write a measurement, and a result that is exactly `error` away from its truth."""

    def make(path, error=0.1, *, verdict="good", truth=True, shape=(9, 12), **overrides):
        rng = np.random.default_rng(0)
        true, offset = rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))
        offset -= true * np.vdot(true, offset) / np.vdot(true, true)
        offset *= error * np.linalg.norm(true) / np.linalg.norm(offset)
        image = ((true + offset) * np.exp(2j)).astype(np.complex64)
        masks = rng.choice([-1.0, 0.0, 1.0], (2, *shape))
        intensities = np.abs(np.fft.fft2(masks * true, s=(2 * shape[0], 2 * shape[1]))) ** 2
        valid = rng.random(intensities.shape) > 0.1

        data = path.parent / "data" / path.name
        data.parent.mkdir(parents=True, exist_ok=True)
        with h5py.File(data, "w") as file:
            file.update(intensities=np.where(valid, intensities, 1e9), masks=masks, valid=valid)
            if truth:
                file["truth"] = true
        summary = {"status": "done", "verdict": verdict, "residual": 0.125, "rank": 1}
        summary |= {"iterations": 4, "passes": 20, "seconds": 0.5, "stop_reason": "converged"}
        summary |= overrides.pop("summary", {})
        config = {"data": str(data), "polish": True}
        factors = {"vectors": image[None], "values": np.ones(1)}
        log = {
            "iteration": np.arange(1, 5),
            "phase": np.array(["lifted", "lifted", "lifted", "polish"]),
            "residual": np.array([1, 0.5, 0.25, 0.125]),
            "values": np.array([[3, 1], [4, 0.5], [5, 0], [5, 0]]),
        }
        content = {"image": image, "factors": factors, "log": log, "snapshots": [(2, factors)]}
        header = Header(config, summary, str(data), measurement_checksum(load_measurement(data)))
        write_result(path, header, **content | overrides)
        return SimpleNamespace(
            path=path,
            data=data,
            image=image,
            truth=true,
            masks=masks,
            intensities=intensities,
            valid=valid,
        )

    return make

"""Runs cdtools or phaser on a scan, for `scan.py`, in a Python that has them but not tfpr.

    python scan_peers.py START.npz TARGET SETTINGS_AS_JSON

Both fit the object and the probe's modes, from the same arrays as tfpr, and nothing else. The
last line of output has the processor seconds and the residual after each epoch. The clock
stands still for imports, for building the model, for compiling and for scoring.
"""

import json
import sys
import time

import numpy as np
import scipy.fft


class Finished(Exception):
    pass


class Watch:
    def __init__(self, start, target, epochs):
        self.frames, self.positions = start["frames"], start["positions"]
        self.target, self.epochs = target, epochs
        self.curve, self.seconds, self.since = [], 0.0, 0.0

    def start(self):
        self.since = time.process_time()

    def after_epoch(self, image, probe, corners):
        """Scores the model that both peers use: whole corners, and the probe shifted by the rest.
        The probe is that of a unitary transform."""
        self.seconds += time.process_time() - self.since
        size, spectrum, misfit = probe.shape[-1], scipy.fft.fft2(probe), 0.0
        rests = (self.positions - corners)[..., None] * np.fft.fftfreq(size)
        ramps = np.exp(-2j * np.pi * rests).astype(np.complex64)
        for frame, (row, column), (down, across) in zip(self.frames, corners, ramps, strict=True):
            wave = scipy.fft.ifft2(spectrum * np.outer(down, across))
            wave = scipy.fft.fft2(wave * image[row : row + size, column : column + size])
            model = np.sqrt(np.sum(np.abs(wave) ** 2, axis=0)) / size
            misfit += float(np.sum((model - np.sqrt(frame)) ** 2))
        residual = (misfit / self.frames.sum(dtype=np.float64)) ** 0.5
        self.curve.append((self.seconds, residual))
        if not residual > self.target or len(self.curve) == self.epochs:
            raise Finished
        self.start()


def run_cdtools(start, watch, batch, rate, decay):
    import torch
    from cdtools.datasets import Ptycho2DDataset
    from cdtools.models import FancyPtycho
    from cdtools.reconstructors import AdamReconstructor

    torch.set_num_threads(1)
    torch.manual_seed(0)
    frames = np.fft.fftshift(start["frames"], axes=(1, 2))
    translations = np.pad(start["positions"], ((0, 0), (0, 1))).astype(np.float32)
    basis = np.eye(3, 2, dtype=np.float32)
    model = FancyPtycho(
        1.0,
        {"basis": basis, "distance": 1.0},
        basis,
        start["probe"],
        start["image"],
        background=np.full(frames.shape[1:], 1e-6),
    )
    model.background.requires_grad = False
    solver = AdamReconstructor(model, Ptycho2DDataset(translations, frames))
    corners = np.floor(start["positions"]).astype(int)
    watch.start()
    for epoch in range(watch.epochs):
        for _ in solver.optimize(1, batch_size=batch, lr=rate * decay**epoch, thread=False):
            probe = (model.probe * model.probe_norm).detach().numpy()
            watch.after_epoch(model.obj.detach().numpy(), probe, corners)


def run_phaser(start, watch, backend, solver, batch, rate, decay):
    import pane
    from phaser import state
    from phaser.execute import execute_engine
    from phaser.observer import Observer, ObserverSet
    from phaser.plan import EngineHook
    from phaser.utils.num import Sampling, get_backend_module
    from phaser.utils.object import ObjectSampling

    frames, image, probe = start["frames"], start["image"], start["probe"]
    corners = np.rint(start["positions"]).astype(int)
    centres = (start["positions"] + (np.array(probe.shape[1:]) - 1) / 2).astype(np.float32)
    steps = {"type": "expr", "expr": f"{rate} * {decay} ** (i - 1)"}
    plan = {
        "type": "conventional",
        "solver": {"type": solver, "beta_object": steps, "beta_probe": steps},
        "noise_model": {"type": "amplitude", "gaussian_variance": 0.0},
        "group_constraints": [],
        "iter_constraints": [],
        "probe_modes": len(probe),
        "grouping": batch,
        "bwlim_frac": None,
        "obj_pad_px": 0,
        "calc_error": False,
    }

    class Scorer(Observer):
        def start_engine(self, init_state):
            watch.start()

        def update_iteration(self, now, i, n, errors):
            watch.after_epoch(np.asarray(now.object.data)[0], np.asarray(now.probe.data), corners)

    # The first run, of one epoch, is there to compile.
    for epochs, observers in ((1, ()), (watch.epochs, (Scorer(),))):
        first = state.ReconsState(
            iter=state.IterState(0, 0, 0),
            wavelength=1e-3,
            probe=state.PixelatedProbeState(Sampling(probe.shape[1:], sampling=(1, 1)), probe + 0),
            object=state.PixelatedObjectState(
                ObjectSampling(image.shape, (1, 1), (0, 0)), image[None] + 0, np.zeros(0, "f4")
            ),
            scan=state.ScanState(centres.copy(), centres.copy()),
        ).to_xp(get_backend_module(backend))
        patterns = state.Patterns(frames, np.ones(frames.shape[1:], np.float32))
        run = state.PreparedRecons(patterns, first, "scan", ObserverSet(observers))
        execute_engine(run, pane.from_data(plan | {"niter": epochs}, EngineHook))


if __name__ == "__main__":
    start, settings = dict(np.load(sys.argv[1])), json.loads(sys.argv[3])
    watch = Watch(start, float(sys.argv[2]), settings.pop("epochs"))
    try:
        {"cdtools": run_cdtools, "phaser": run_phaser}[settings.pop("peer")](
            start, watch, **settings
        )
    except Finished:
        print(json.dumps(watch.curve))

"""Runs phaser or Pty-Chi on a thick scan, for `multislice.py`, in a Python that need not have tfpr.

    python multislice_peers.py START.npz OUT.npz SETTINGS_AS_JSON

Both fit the slices alone, from the same arrays as tfpr. OUT gets the processor seconds and the
projected phase after each epoch. The clock stands still for imports, building and compiling.
"""

import json
import sys
import time

import numpy as np


class Watch:
    def __init__(self):
        self.seconds, self.phases, self.since = [0.0], [], time.process_time()

    def start(self):
        self.since = time.process_time()

    def after_epoch(self, slices):
        self.seconds.append(self.seconds[-1] + time.process_time() - self.since)
        self.phases.append(np.angle(slices).sum(axis=0))
        self.start()

    def curve(self):
        return {"seconds": np.array(self.seconds[1:]), "phases": np.array(self.phases)}


def run_phaser(start, watch, epochs, solver, batch, rate, decay):
    import pane
    from phaser import state
    from phaser.execute import execute_engine
    from phaser.observer import Observer, ObserverSet
    from phaser.plan import EngineHook
    from phaser.utils.num import Sampling, get_backend_module
    from phaser.utils.object import ObjectSampling

    frames, slices, probe = start["frames"], start["slices"], start["probe"]
    centres = (start["positions"] + (np.array(probe.shape[1:]) - 1) / 2).astype(np.float32)
    steps = {"type": "expr", "expr": f"{rate} * {decay} ** (i - 1)"}
    plan = {"type": "conventional", "solver": {"type": solver, "beta_object": steps}}
    if solver == "adam":
        solvers = {"object": {"type": solver, "learning_rate": steps}}
        plan = {"type": "gradient", "solvers": solvers, "regularizers": []}
    plan |= {
        "noise_model": {"type": "amplitude", "gaussian_variance": 0.01},
        "group_constraints": [],
        "iter_constraints": [],
        "grouping": batch,
        "bwlim_frac": None,
        "obj_pad_px": 0,
        "update_probe": False,
        "calc_error": False,
    }

    class Scorer(Observer):
        def start_engine(self, init_state):
            watch.start()

        def update_iteration(self, now, i, n, errors):
            watch.after_epoch(np.asarray(now.object.data))

    # With a pixel and a wavelength of one. The first run, of one epoch, is there to compile.
    for count, observers in ((1, ()), (epochs, (Scorer(),))):
        spacings = np.full(len(slices), start["spacing"], np.float32)
        first = state.ReconsState(
            iter=state.IterState(0, 0, 0),
            wavelength=1.0,
            probe=state.PixelatedProbeState(Sampling(probe.shape[1:], sampling=(1, 1)), probe + 0),
            object=state.PixelatedObjectState(
                ObjectSampling(slices.shape[1:], (1, 1), (0, 0)), slices + 0, spacings
            ),
            scan=state.ScanState(centres.copy(), centres.copy()),
        ).to_xp(get_backend_module("jax"))
        patterns = state.Patterns(frames, np.ones(frames.shape[1:], np.float32))
        run = state.PreparedRecons(patterns, first, "scan", ObserverSet(observers))
        execute_engine(run, pane.from_data(plan | {"niter": count}, EngineHook))


def run_ptychi(start, watch, epochs, solver, batch, rate):
    import torch
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    torch.set_num_threads(1)
    frames, probe, pixel = start["frames"], start["probe"], float(start["pixel"])
    slices = np.pad(start["slices"], [(0, 0), (4, 4), (4, 4)], "edge")
    options = {"lsqml": api.LSQMLOptions, "rpie": api.RPIEOptions}[solver]()
    options.data_options.wavelength_m = wavelength = float(start["wavelength"])
    options.data_options.fft_shift = False
    options.object_options.pixel_size_m = pixel
    spacing = float(start["spacing"]) * pixel**2 / wavelength
    options.object_options.slice_spacings_m = [spacing] * (len(slices) - 1)
    if solver == "lsqml":
        options.object_options.optimal_step_size_scaler = rate
    else:
        options.object_options.step_size, options.object_options.alpha = rate, 0.5
    options.probe_options.optimizable = False
    settings = options.reconstructor_options
    settings.batch_size, settings.default_device, settings.random_seed = batch, api.Devices.CPU, 0
    rows, columns = (start["positions"] - start["positions"].mean(axis=0)).astype(np.float32).T
    task = PtychographyTask(
        options,
        diffraction_data=frames,
        object_data=slices,
        probe_data=probe[None] / len(frames[0]),
        probe_position_y_px=rows.copy(),
        probe_position_x_px=columns.copy(),
    )
    watch.start()
    for _ in range(epochs):
        task.run(1)
        watch.after_epoch(task.get_data_to_cpu("object", as_numpy=True))


if __name__ == "__main__":
    start, settings, watch = dict(np.load(sys.argv[1])), json.loads(sys.argv[3]), Watch()
    {"phaser": run_phaser, "ptychi": run_ptychi}[settings.pop("peer")](start, watch, **settings)
    np.savez(sys.argv[2], **watch.curve())

"""exponax on the coarsening benchmark. For a Python that has it: peer.py SHAPE DT TIMES BITS."""

import json
import sys
import time

import numpy as np


def energy(u: np.ndarray) -> float:
    axes = np.meshgrid(
        *(2 * np.pi * np.fft.fftfreq(n) for n in u.shape), indexing="ij", sparse=True
    )
    gradient = np.sum(sum(k**2 for k in axes) * np.abs(np.fft.fftn(u)) ** 2) / u.size
    return float(gradient / 2 + np.sum((u**2 - 1) ** 2) / 4)


def main(shape: list[int], dt: float, times: list[float], bits: int) -> None:
    import exponax
    import jax

    jax.config.update("jax_enable_x64", bits == 64)
    stepper = exponax.stepper.reaction.CahnHilliard(
        num_spatial_dims=len(shape),
        domain_extent=float(shape[0]),
        num_points=shape[0],
        dt=dt,
        diffusivity=1.0,
        gamma=1.0,
        order=2,
        dealiasing_fraction=2.0,  # keeps every mode
    )
    # Its fastest form: it stays in Fourier space for a stretch of 10, and is compiled beforehand.
    repeated = exponax.RepeatedStepper(stepper, round(10 / dt))
    u = jax.numpy.asarray(np.random.default_rng(0).uniform(-0.1, 0.1, (1, *shape)))
    stretch = jax.jit(lambda field: repeated(field)).lower(u).compile()
    seconds, used, energies = 0.0, 0.0, []
    for now in range(10, int(times[-1]) + 1, 10):
        began, used = time.perf_counter(), used - time.process_time()
        u = stretch(u).block_until_ready()
        seconds += time.perf_counter() - began
        used += time.process_time()
        if not np.abs(u).max() < 10:
            break
        if now in times:
            energies.append(energy(np.asarray(u[0], np.float64)))
    found = {"seconds": seconds, "cores": used / seconds, "energies": energies, "reached": now}
    print(json.dumps(found | {"transforms": 4 * round(now / dt), "version": exponax.__version__}))


if __name__ == "__main__":
    main(*map(json.loads, sys.argv[1:]))

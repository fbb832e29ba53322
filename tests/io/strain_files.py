"""Simulated strain with a wall of noise at low frequencies, and files of it in GWOSC's layout."""

import h5py
import numpy as np
from scipy.signal.windows import tukey

START, ASD = 1238166018, 1e-23
FLAGS = ("DATA", "CBC_CAT1", "CBC_CAT2")
INJECTIONS = ("NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ", "NO_CW_HW_INJ", "NO_STOCH_HW_INJ")


def white(rng, seconds, rate):
    return ASD * np.sqrt(rate / 2) * rng.standard_normal(round(seconds * rate))


def wall(rng, seconds, rate):
    """Noise that is a million times `ASD` below 8 Hz, and falls to nothing by 16 Hz."""
    spectrum = np.fft.rfft(white(rng, 1.25 * seconds, rate))
    f = np.arange(len(spectrum)) / (1.25 * seconds)
    return np.fft.irfft(1e6 * spectrum * np.exp(-(np.clip(f - 8, 0, 20) ** 2) / 3))[: round(seconds * rate)]


def plain_sfts(samples, rate, sfts):
    """The definition of `SFTs.bins`, for strain that begins at `START` and needs no filter."""
    size = round(rate * sfts.duration)
    window = tukey(size, sfts.taper, sym=False)
    firsts = np.round((sfts.epoch - START + sfts.offsets) * rate).astype(int)
    rows = [np.fft.rfft(samples[first : first + size] * window) for first in firsts]
    return np.array(rows)[:, sfts.first_bin :][:, : sfts.bins.shape[1]] / rate / np.sqrt(np.mean(window**2))


def gwosc_file(
    folder, samples, rate, start=START, detector="H1", mask=7, flags=FLAGS, injections=31, **storage
):
    seconds = len(samples) // rate
    path = folder / f"{detector[0]}-{detector}_GWOSC_{rate // 1024}KHZ_R1-{start}-{seconds}.hdf5"
    with h5py.File(path, "w") as file:
        strain = file.create_dataset("strain/Strain", data=samples, **storage)
        strain.attrs.update(Xstart=start, Xspacing=1 / rate, Npoints=len(samples))
        file["meta/Detector"] = detector
        file["quality/simple/DQmask"] = np.broadcast_to(mask, seconds).astype("u4")
        file["quality/simple/DQShortnames"] = np.array(flags, "S")
        file["quality/injections/Injmask"] = np.broadcast_to(injections, seconds).astype("u4")
        file["quality/injections/InjShortnames"] = np.array(INJECTIONS, "S")
    return path

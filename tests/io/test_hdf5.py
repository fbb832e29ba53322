"""The HDF5 files of cwinpy and of G2Net."""

import os

import h5py
import numpy as np
import pytest

import jaxcgw as cgw

START = 1238166018
PAR = "RAJ 05:00:00\nDECJ 22:00:00\nF0 30.0\nPEPOCH 58000\nUNITS TDB\nPMRA 3\n"


def cwinpy_file(path, first=START, size=5, **changes):
    with h5py.File(path, "w") as file:
        file["HeterodynedData"] = np.arange(size) * 1j
        notes = {"detector": "H1", "dt": 60.0, "freqfactor": 2.0, "par": PAR, "include_ssb": True} | changes
        file["HeterodynedData"].attrs.update(
            {key: value for key, value in notes.items() if value is not None}
        )
        file["HeterodynedDataTimeSegments"] = first + np.array([[0.0, 120], [600, 660]])
    return path


def g2net_file(path, **changes):
    entries = {"frequency_Hz": (540_007 + np.arange(360)) / 1800}
    for name, count in (("H1", 4), ("L1", 3)):
        entries[f"{name}/SFTs"] = (1e-22j * np.arange(360 * count).reshape(360, count)).astype("c8")
        entries[f"{name}/timestamps_GPS"] = START + 2000 * np.arange(count)
    with h5py.File(path, "w") as file:
        file.update({f"001121a05/{key}": x for key, x in (entries | changes).items() if x is not None})
    return path, entries


def test_cwinpy_files_name_their_detector_and_source(tmp_path):
    cwinpy_file(tmp_path / "a.hdf5", START + 1000)
    cwinpy_file(tmp_path / "b.hdf5", detector=np.bytes_("L1"))
    cwinpy_file(tmp_path / "c.hdf5")
    for paths in (tmp_path, f"{tmp_path}/*.hdf5", {"H1": f"{tmp_path}/[ac].hdf5", "L1": tmp_path / "b.hdf5"}):
        hanford, livingston = cgw.read_heterodyned(paths)
        assert (hanford.detector, livingston.detector, hanford.source.f0) == ("H1", "L1", 60)
        assert (hanford.times - START).tolist() == [0, 60, 120, 600, 660, 1000, 1060, 1120, 1600, 1660]
        assert hanford.samples.imag.tolist() == [0, 1, 2, 3, 4] * 2


def test_a_source_given_with_a_cwinpy_file(tmp_path):
    path = cwinpy_file(tmp_path / "a.hdf5")
    own = cgw.read_heterodyned(path)[0].source
    assert cgw.read_heterodyned(path, own.replace(psi=1.0))[0].source.psi == 1
    with pytest.warns(UserWarning, match="phase is not that of the source in the file"):
        cgw.read_heterodyned(path, own.replace(f0=60.000001))
    assert cgw.read_heterodyned(cwinpy_file(path, par=None), own)[0].source is own
    with pytest.warns(UserWarning, match="include_ssb False"):
        cgw.read_heterodyned(cwinpy_file(path, include_ssb=False))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"freqfactor": 1.0}, "freqfactor is 1"),
        ({"size": 6}, "6 samples, but the time segments hold 5"),
        ({"dt": None}, "must have a number as its dt"),
        ({"par": None}, "holds no par"),
        ({"par": "F0 x"}, "line 1: F0 must be a number"),
        ({"par": PAR.replace("30.0", "31.0")}, "another source than .*a.hdf5"),
        ({"first": START + 660}, "overlaps .*a.hdf5"),
        ({"detector": "L1"}, "detector is L1, but it is given for H1"),
    ],
)
def test_bad_cwinpy_files(tmp_path, changes, message):
    cwinpy_file(tmp_path / "a.hdf5")
    cwinpy_file(tmp_path / "b.hdf5", **{"first": START + 1000} | changes)
    with pytest.raises(ValueError, match=f"b.hdf5.*{message}"):
        cgw.read_heterodyned({"H1": tmp_path})


@pytest.mark.slow
def test_hardware_injection_three(outside_data):
    (series,) = cgw.read_heterodyned(outside_data / "heterodyned")
    assert (series.detector, len(series.times)) == ("H1", 74_396)
    assert cgw.estimate_amplitudes(series.source, series).h0 / 1e-25 == pytest.approx(8.9, abs=0.05)
    assert cgw.fstat(series.source, series) == pytest.approx(2340, rel=0.01)


def test_g2net_files(tmp_path):
    path, entries = g2net_file(tmp_path / "a.hdf5")
    for sfts, name in zip(cgw.read_sfts(path), ("H1", "L1"), strict=True):
        assert (sfts.detector, sfts.duration, sfts.first_bin, sfts.taper) == (name, 1800, 540_007, None)
        np.testing.assert_array_equal(sfts.bins, entries[f"{name}/SFTs"].T)
        np.testing.assert_array_equal(sfts.epoch + sfts.offsets, entries[f"{name}/timestamps_GPS"])
    part, _ = cgw.read_sfts(path, f_min=300.05, f_max=300.1, start=START + 1)
    np.testing.assert_array_equal(part.bins, entries["H1/SFTs"][83:174, 1:].T)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frequency_Hz": None}, "not the HDF5 layout of G2Net's SFTs"),
        ({"L1/timestamps_GPS": None}, "no dataset 'L1/timestamps_GPS'"),
        ({"H1/SFTs": np.ones((4, 360), "c8")}, "must be 360 bins by 4 times"),
        ({"H1/SFTs": np.ones((360, 4))}, "is float64 of shape"),
        ({"H1/SFTs": np.full((360, 4), np.nan, "c8")}, "is not finite"),
        ({"L1/timestamps_GPS": [3, 2, 1]}, "times that increase"),
        ({"frequency_Hz": np.geomspace(300, 300.9, 360)}, "neighbouring bins"),
    ],
)
def test_bad_g2net_files(tmp_path, changes, message):
    with pytest.raises(ValueError, match=f"a.hdf5.*{message}"):
        cgw.read_sfts(g2net_file(tmp_path / "a.hdf5", **changes)[0])


@pytest.mark.posix
def test_a_locked_file_is_not_called_damaged(tmp_path):
    import fcntl

    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        pytest.skip("HDF5's locks are turned off")
    with open(path := cwinpy_file(tmp_path / "a.hdf5"), "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as HDF5 does in a program that writes
        for read in (cgw.read_heterodyned, cgw.read_sfts, lambda path: cgw.make_sfts(path, 1, 2)):
            with pytest.raises(ValueError, match=r"a\.hdf5: the HDF5 file is locked, since another program"):
                read(path)


def test_a_file_that_its_writer_never_closed(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w", libver="latest") as file:
        file.flush()
        (tmp_path / "b.hdf5").write_bytes((tmp_path / "a.hdf5").read_bytes())
    with pytest.raises(ValueError, match="has not closed it; close it there, or run h5clear"):
        cgw.read_heterodyned(tmp_path / "b.hdf5")


@pytest.mark.posix
def test_a_lack_of_permission_is_named(tmp_path):
    if os.geteuid() == 0:
        pytest.skip("root may read anything")
    (folder := tmp_path / "private").mkdir()
    path = cwinpy_file(folder / "a.hdf5")
    path.chmod(0)
    with pytest.raises(PermissionError, match=r"a\.hdf5"):
        cgw.make_sfts(path, 1, 2)
    folder.chmod(0)
    for paths in (path, folder, f"{folder}/*.hdf5"):
        with pytest.raises(PermissionError, match="private"):
            cgw.make_sfts(paths, 1, 2)
    cwinpy_file(tmp_path / "b.hdf5")
    with pytest.warns(UserWarning, match="private: Permission denied, so the files in it are left out"):
        cgw.read_heterodyned(tmp_path)
    folder.chmod(0o700)


def test_truncated_files_and_other_layouts(tmp_path):
    cwinpy, g2net = cwinpy_file(tmp_path / "a.hdf5"), g2net_file(tmp_path / "b.hdf5")[0]
    for read, own, other in ((cgw.read_heterodyned, cwinpy, g2net), (cgw.read_sfts, g2net, cwinpy)):
        with pytest.raises(ValueError, match=f"{other.name}: not the HDF5 layout"):
            read(other)
        for size in (3, 100, own.stat().st_size - 1):
            (tmp_path / "cut.hdf5").write_bytes(own.read_bytes()[:size])
            with pytest.raises(ValueError, match=r"cut\.hdf5.*truncated"):
                read(tmp_path / "cut.hdf5")

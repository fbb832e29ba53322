"""Headings are followed or refused, remarks set nothing, and no row vanishes."""

import numpy as np
import pytest

from jaxcgw.io.asd import read_asd
from jaxcgw.io.heterodyned import read_heterodyned
from jaxcgw.io.sky_list import read_sky_list
from jaxcgw.model.sky import equatorial_from_ecliptic
from jaxcgw.model.source import Source
from jaxcgw.support.segments import read_segments
from jaxcgw.support.table import read_table

SOURCE = Source(100.0, 1.0, 2.0)
DEGREE, HOUR = np.pi / 180, np.pi / 12


def positions(path, **options):
    return np.transpose(equatorial_from_ecliptic(*read_sky_list(path, **options)))


@pytest.mark.parametrize(
    "remark",
    [
        "% grid for a pilot run, 5 deg spacing",
        "% H1 all-sky, 10 hours",
        "# ten hours",
        "# coarse grid, one degree apart",
        "# Dec 2019, RA 5 hours",
        "# beta version",
        "# 5 deg, 10 hours",
        "# ten hours of data, half a degree apart",
        "# RA near the Crab, Dec within a degree of it",
        "Pilot grid, 5 deg spacing",
        "Ten hours",
        "Exported 2019-04-01 12:00:00",
    ],
)
def test_a_remark_sets_no_unit_and_no_order(save, remark):
    np.testing.assert_allclose(positions(save(f"{remark}\n1.0 0.5\n2.0 -0.25\n")), [[1, 0.5], [2, -0.25]])


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("pm_ra,pm_dec,ra,dec\n0.5,0.1,1.5,0.3", 1),
        ("ra,ra_err,dec_err,dec\n1.5,0.01,0.02,0.3", 1),
        ("ra_corr dec_corr e_RA RA Dec\n1 1 1 1.5 0.3", 1),
        ("delta ra,delta dec,ra,dec\n1,1,1.5,0.3", 1),
        ("RA_B1950,Dec_B1950,RAJ2000,DEJ2000\n1,1,1.5,0.3", 1),
        ("% Alpha [rad]\tDelta [rad]\n1.5 0.3", 1),
        ("dec,ra,note\n0.3,1.5,", 1),
        ("dec ra\nCas A 0.3 1.5", 1),
        ("# ra_deg dec_deg\n# pilot run\n1.5 0.3", DEGREE),
        ("RAdeg,DEdeg\n# a remark, too\n1.5,0.3", DEGREE),
        ("# Declination in degrees Right ascension in degrees\n0.3 1.5", DEGREE),
        ("# 1: dec [deg], 2: ra [h]\n0.3 1.5", (HOUR, DEGREE)),
        ("# ra dec\n# hours deg\n1.5 0.3", (HOUR, DEGREE)),
        ("best_ra_deg,best_dec_deg\n1.5,0.3", DEGREE),
        ("x (deg),y (deg)\n1.5,0.3", DEGREE),
        ("ra,dec,ra_deg,dec_deg\n9,9,1.5,0.3", DEGREE),
    ],
)
def test_sky_headings_are_followed(save, text, units):
    np.testing.assert_allclose(positions(save(text))[0], np.multiply([1.5, 0.3], units))


@pytest.mark.parametrize(
    "headings",
    [
        "pm_ra,pm_dec",
        "pmra,pmdec",
        "ra,ra_err",
        "dec,x",
        "l,b",
        "# theta phi",
        "ra (B1950),dec (B1950)",
        "ra,distance",
    ],
)
def test_other_sky_headings_are_refused(save, headings):
    with pytest.raises(ValueError, match=r"the headings are .* but RA and Dec are needed"):
        read_sky_list(save(f"{headings}\n1.5,0.3\n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("RAh RAm RAs DEd DEm DEs\n5 34 31 22 0 52", "each angle must be one number"),
        ("ra (arcsec),dec (arcsec)\n1,1", "each angle must be one number"),
        ("ra (deg),dec\n1,1", "give both RA and Dec a unit"),
        ("ra1,dec1,ra2,dec2\n1,1,1,1", "both 'ra1' and 'ra2' could head the RA"),
        ("# ra dec\n1 1\n# ra_deg dec_deg\n1 1", "line 3: the headings differ from those on line 1"),
    ],
)
def test_ambiguous_sky_lists_are_refused(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_sky_list(save(text))


def test_a_remark_that_states_the_unit_is_warned_of(save):
    path = save("# All positions are in degrees\n1.5 0.3")
    with pytest.warns(UserWarning, match="read as radians"):
        np.testing.assert_allclose(positions(path), [[1.5, 0.3]])
    np.testing.assert_allclose(positions(path, degrees=True) / DEGREE, [[1.5, 0.3]])


def test_names_of_several_words_in_any_row(save, rng):
    for _ in range(30):
        names, values = rng.choice(["Cas A", "Crab", "Sco X-1", "PSR J0534+22 b"], 4), rng.random((4, 2))
        text = "\n".join(f"{name} {a:.17g} {b:.17g}" for name, (a, b) in zip(names, values, strict=True))
        np.testing.assert_array_equal(read_table(save(text)).values, values)


@pytest.mark.parametrize("rest", ["Crab 1.4 0.3\nVela 2.2 -0.7", "1.4,0.3\n2.2,-0.7"])
@pytest.mark.parametrize(
    "first",
    [
        "47 Tuc 0.1 -1.2",
        "Terzan 5 4.6 -0.4",
        "Candidate #1 6 1",
        "a;b;6;1",
        "Cas A 6.12",
        "Cas A 23:23:24 +58:48:54",
    ],
)
def test_a_first_row_that_does_not_fit_is_never_dropped_silently(save, first, rest):
    with pytest.raises((ValueError, UserWarning), match="line 1: "):
        read_table(save(f"{first}\n{rest}"))


@pytest.mark.parametrize(
    "headings",
    ["time,amplitude,phase", "# GPS time abs arg", "unix time,real,imag", "time,real,real_err", "t,imag,x"],
)
def test_heterodyned_headings_that_contradict_are_refused(save, headings):
    with pytest.raises(ValueError, match="but GPS time, real part and imaginary part are needed"):
        read_heterodyned({"H1": save(f"{headings}\n1238166018,1e-25,0.5\n")}, SOURCE)


@pytest.mark.parametrize(
    "text",
    [
        "t,im_h,re_h\n1e9,2,1",
        "time,real_err,real,imag_err,imag\n1e9,9,1,9,2",
        "# heterodyned time series\n1e9 1 2",
    ],
)
def test_heterodyned_headings_are_followed(save, text):
    assert read_heterodyned({"H1": save(text)}, SOURCE)[0].samples.tolist() == [1 + 2j]


@pytest.mark.parametrize(
    ("heading", "kind"), [("asd", "psd"), ("strain/sqrt(Hz)", "psd"), ("noise [1/Hz]", "asd")]
)
def test_a_kind_that_the_heading_contradicts_is_warned_of(save, heading, kind):
    with pytest.warns(UserWarning, match="though the heading"):
        read_asd(save(f"freq,{heading}\n10,1e-22\n100,4e-24\n"), kind=kind)


@pytest.mark.parametrize(
    "headings",
    [
        "period,asd",
        "f,characteristic strain",
        "f,log10 ASD",
        "f,asd_err",
        "f,ASD (1e-23/rtHz)",
        "f,m/sqrt(Hz)",
        "f,S_h",
    ],
)
def test_other_noise_headings_are_refused(save, headings):
    with pytest.raises(ValueError, match="the heading"):
        read_asd(save(f"{headings}\n10,1e-22\n100,4e-24\n"))


@pytest.mark.parametrize(
    "remark", ["# O3 run, high power", "# long period, low noise", "# log of 2019, PSD by Welch"]
)
def test_a_remark_above_a_noise_curve_changes_nothing(save, remark):
    assert read_asd(save(f"{remark}\n10 2\n100 3\n")).psd.tolist() == [4, 9]


@pytest.mark.parametrize(
    "text",
    ["start,duration\n100,400", "# GPS end GPS start\n500 100", "n,start,length\n1,100,400", "100 500 400"],
)
def test_segment_headings_are_followed(save, text):
    assert read_segments(save(text)).tolist() == [[100, 500]]


@pytest.mark.parametrize("headings", ["start_mjd,end_mjd", "start (unix),stop (unix)", "end,x"])
def test_other_segment_headings_are_refused(save, headings):
    with pytest.raises(ValueError, match="but GPS begin and end are needed"):
        read_segments(save(f"{headings}\n58000,58001"))

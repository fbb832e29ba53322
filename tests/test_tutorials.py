"""Each tutorial and example runs as a user would run it, without LALSuite, and finds what was hidden."""

import math
import os
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
# tests/thesis/test_figures.py runs the first that is left out, and the second is a tutorial's code.
EXAMPLES = sorted(
    set((ROOT / "examples").glob("*.py"))
    - {ROOT / "examples" / name for name in ("thesis_figures.py", "remnant.py")}
)
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?|(?<=\d\+)\d+\.\d+"

# A module that is None in sys.modules cannot be imported.
WITHOUT_LALSUITE = """
import runpy, sys
sys.modules.update(dict.fromkeys(["lal", "lalpulsar", "lalframe", "lalsimulation", "lalinference"]))
runpy.run_path(sys.argv[1], run_name="__main__")
"""


def blocks(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run(program, folder):
    """What a program prints in a new process, in which warnings are errors. Its pictures must be drawn."""
    folder.mkdir()
    done = subprocess.run(
        [
            sys.executable,
            "-W",
            "error",
            "-W",
            "ignore:Error reading persistent",
            "-c",
            WITHOUT_LALSUITE,
            program,
        ],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    pictures = set(re.findall(r'"(\w+\.png)"', program.read_text("utf-8")))
    assert {path.name for path in folder.glob("*.png")} == pictures
    for name in pictures:
        pixels = imread(folder / name)
        assert (abs(pixels[..., 2] - pixels[..., 0]) > 0.2).sum() > 500  # Only the data are in colour.
    return done.stdout


def after(label, output):
    """The numbers that follow a label, on the first line that has it."""
    rest = re.search(rf"(?<!\w){re.escape(label)}(.*)", output)[1]
    return [float(text) for text in re.findall(NUMBER, rest)]


def spectrum(output):
    for order in (0, 3, 6, 9, 12):
        height, bessel = after(f"m = {order:2}:", output)
        assert height == pytest.approx(bessel, abs=1e-4)
    assert after("by the FFT:", output) == pytest.approx(after("by the series:", output), abs=1e-6)
    # Averaged over directions and polarisations, the SNR is 0.4 h0 sqrt(T / S).
    assert after("whole signal:", output) == pytest.approx([0.4 * 0.1 * math.sqrt(864000)], rel=0.3)


def bank(output):
    assert after("after:", output)[0] < 0.75 * after("before:", output)[0]
    assert 0.5 < after("fitting factor is", output)[0] < (1 - after("after:", output)[0] / 100) ** (1 / 3)
    before, later = after("falls from", output)
    found, truth = after("2F is", output)
    assert later < 0.75 * before
    assert found >= truth > 80


def signal(output):
    for label, truth in (("size   =", 1.8), ("period =", 5.5)):
        found, error = after(label, output)
        assert abs(found - truth) < 3 * error < 0.1 * truth
    # The loudest sideband holds J_1(1.8)^2 of the squared SNR, and noise moves that share by about 0.03.
    share = after("steady template:", output)[0] / after("2F     =", output)[0]
    assert share == pytest.approx(0.5815**2, abs=0.1)


def strain(output):
    assert "1 candidate is left" in output
    assert after("f0   =", output) == pytest.approx([40.0123], abs=2e-4)
    assert after("ra   =", output) == pytest.approx([1.0, 0.5], abs=0.1)
    for label, truth in (("h0   =", 2.0), ("cosi =", 0.3)):
        found, error, *_ = after(label, output)
        assert abs(found - truth) < 3 * error


def pulsar(output):
    in_noise, with_signal = map(float, re.findall(r"ln odds = (\S+)", output))
    assert in_noise < 0 < 100 < with_signal
    # A limit in noise is about 10 sqrt(S / T), for T seconds of data.
    assert 0.5 < after("h0 <", output)[0] / (10 * 1e-23 / math.sqrt(86400)) < 2
    for name, truth in {"h0": 3e-24, "cosi": 0.3, "psi": 0.3, "phi0": 2.0}.items():
        low, high = after(f"{name:4} is", output)[-2:]
        assert truth / 2 < low < truth < high < 2 * truth


def remnant(output):
    assert "0 candidates survive" in output
    # A limit is at 95% and against the loudest candidate; a plan is at 90% and against a false alarm of 1%.
    assert after("h0 <", output)[0] / (1e-23 / after("a depth of", output)[0]) == pytest.approx(1, abs=0.15)


def test_the_remnant_example_is_its_tutorial():
    code = blocks(ROOT / "docs" / "tutorials" / "remnant.md", "python")
    assert (ROOT / "examples" / "remnant.py").read_text("utf-8").split('"""')[2].split() == code.split()


def from_strain(output):
    table = output[output.index("median") :]
    for name, truth in {"f0": 40.0123, "ra": 1.0, "dec": 0.5, "h0": 2.5e-24, "cosi": 0.3}.items():
        median, low, high, *_ = after(f"{name} ", table)
        assert abs(median - truth) < high - low < abs(truth)  # The interval is 3.3 standard deviations.
    assert after("against noise", output)[0] > 100


def own_bank_loss(output):
    first, last = after("step 0:", output)[0], after("step 59:", output)[0]
    assert last < 0.75 * first
    assert 0.5 < after("every source:", output)[0] < (1 - last / 100) ** (1 / 3)


def posterior(output):
    comparison = output.split("\n\n")[-1]
    for name, truth in {"h0": 2e-24, "cosi": 0.3, "psi": 0.3, "phi0": 2.0}.items():
        mean, width, nuts_mean, nuts_width = after(f"{name} ", comparison)
        assert abs(mean - truth) < 3 * width < truth
        # NUTS has some hundreds of effective samples.
        assert abs(nuts_mean - mean) < 0.3 * width
        assert nuts_width == pytest.approx(width, rel=0.25, abs=0)


def template_bank(output):
    assert int(output.split()[0]) < 0.8 * after("a lattice needs", output)[0]
    assert after("fitting factor of", output)[0] >= 0.97
    mean, least = (float(text) for text in re.findall(r"0\.\d+", output.splitlines()[-1]))
    assert 0.97**2 - 5e-4 <= least < mean < 1


def assert_same_output(printed, shown):
    """The words must be the same. The numbers may differ a little, as an optimiser magnifies rounding."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split()
    for ours, theirs in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        last_digit = 0 if theirs.isdigit() and int(theirs) < 100 else 10.0 ** Decimal(theirs).as_tuple()[2]
        assert float(ours) == pytest.approx(float(theirs), rel=1e-3, abs=2.5 * last_digit)


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_tutorial_prints_what_it_shows(page, tmp_path):
    program = tmp_path / "tutorial.py"
    program.write_text(blocks(page, "python"), "utf-8")
    output = run(program, tmp_path / "empty")
    globals()[page.stem](output)
    assert_same_output(output, blocks(page, "text"))
    shown = re.findall(r"\]\(\.\./images/tutorial_(\w+\.png)\)", page.read_text("utf-8"))
    assert shown
    assert sorted(shown) == sorted(path.name for path in (tmp_path / "empty").glob("*.png"))


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_an_example_finds_the_truth(example, tmp_path):
    globals()[example.stem](run(example, tmp_path / "empty"))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_markdown_leaves_the_mathematics_alone(page):
    """GitHub reads Markdown's escapes, emphasis and HTML inside a formula before it typesets the formula."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    formulas = re.findall(r"\n\n\$\$\n(.+)\n\$\$\n(?=\n)|(?<=[\s(])\$([^$\n]+)\$(?!\w)", prose)
    assert formulas
    assert sum(4 if display else 2 for display, _ in formulas) == prose.count("$")
    for formula in map("".join, formulas):
        assert not re.search(r"\\[^a-zA-Z]|[*<>|]|\W_", formula), formula

"""The manual's code runs and prints what the pages say, its commands parse, and its links lead somewhere.

A page states output in three ways: a comment after a `print`, a `text` block straight after a `python`
block, and the lines under a command in a `console` block. A number must agree to the last digit shown, or to
10% if the statement begins with "about".
"""

import ast
import io
import re
import shlex
import sys
import tokenize
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import h5py
import jax
import numpy as np
import pytest

from jaxcgw import cli

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))  # another test file runs their code

FENCE = re.compile(r"^```([^\n]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
START, DAY = 1238166018, 86400


class Block(NamedTuple):
    language: str
    code: str
    line: int
    output: str | None


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(text, *languages):
    for found in FENCE.finditer(text):
        if not languages or found[1] in languages:
            after = FENCE.match(text, found.end() + len("\n\n"))
            output = after[2] if after and after[1] == "text" else None
            yield Block(found[1], found[2], text.count("\n", 0, found.start(2)), output)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.relative_to(ROOT).as_posix())


def holding(language):
    return [page for page in PAGES if any(blocks(read(page), language))]


def agrees(stated, printed):
    """Whether two texts have the same words and numbers. Punctuation and spacing do not count."""
    slack = 0.1 if stated.startswith("about ") else 0
    shown, actual = (
        re.findall(rf"[A-Za-z_]\w*|{NUMBER}", text) for text in (stated.removeprefix("about "), printed)
    )

    def same(one, other):
        if not (re.fullmatch(NUMBER, one) and re.fullmatch(NUMBER, other)):
            return one == other
        value, truth = (Decimal(word.replace(",", "")) for word in (one, other))
        last_digit = Decimal(10) ** value.as_tuple().exponent
        return abs(value - truth) < max(last_digit, Decimal(slack) * abs(value))

    return len(shown) == len(actual) and all(map(same, shown, actual))


def wrong_output(text, name):
    """Run a page's Python as one program, and describe each place where it prints other than it says."""
    printed, faults = [], []

    def record(*values, **options):
        print(*values, **options, file=(stream := io.StringIO()))
        printed.append((sys._getframe(1).f_lineno, stream.getvalue()))

    namespace = {"__name__": "__main__", "print": record}
    for block in blocks(text, "python"):
        code = "\n" * block.line + block.code  # so that line numbers are the page's
        printed.clear()
        exec(compile(code, name, "exec", dont_inherit=True), namespace)

        tokens = tokenize.generate_tokens(io.StringIO(code).readline)
        comments = {one.start[0]: one.string.lstrip("# ") for one in tokens if one.type == tokenize.COMMENT}
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.Expr) and (stated := comments.get(node.end_lineno)):
                lines = range(node.lineno, node.end_lineno + 1)
                actual = "".join(output for line, output in printed if line in lines)
                is_claim = ast.unparse(node).startswith("print(") or re.match(rf"(about )?{NUMBER}", stated)
                if is_claim and not agrees(stated, actual):
                    faults.append(f"line {node.end_lineno} says {stated!r} but prints {actual!r}")
        whole = "".join(output for _, output in printed)
        if re.search(r"\bnan\b", whole) or (block.output is not None and not agrees(block.output, whole)):
            faults.append(f"the block at line {block.line} prints {whole!r}")
    return faults


def commands(text):
    """The arguments of each jaxcgw command in the shell blocks."""
    for block in blocks(text, "sh", "console"):
        for line in block.code.replace("\\\n", " ").splitlines():
            if block.language == "console" and not line.startswith("$ "):
                continue
            line = re.sub(r"\$\(\(.*?\)\)", "1", line.removeprefix("$ "))  # the shell's arithmetic
            for command in re.split(r"&&|\|\||[;|] ", line):
                if found := re.match(r"\s*(?:\w+=\S* )*(?:python -m )?jaxcgw (.*)", command):
                    yield shlex.split(found[1], comments=True)


def hidden_code(text):
    """Code that the tests would neither run nor parse."""
    looks_like_code = re.compile(
        r"\b(cgw|jax|jnp|np)\.\w+\(|^\s*(import \w|from \S+ import|>>>|jaxcgw \w)", re.M
    )
    for block in blocks(text):
        known = block.language in ("python", "sh", "console", "text", "bibtex", "math")
        if not known or (block.language == "text" and looks_like_code.search(block.code)):
            yield f"the {block.language!r} block at line {block.line}"
    for line in FENCE.sub("", text).splitlines():
        if re.match(r"[\s>]*(```|~~~|<pre)", line) or (
            line.startswith("    ") and looks_like_code.search(line)
        ):
            yield line


def anchors(page):
    """Each heading's name as GitHub makes it, and each name that the reference documents."""
    prose, names = FENCE.sub("", read(page)), set()
    for heading in re.findall(r"^#+ (.*)", prose, re.MULTILINE):
        names.add(re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-"))
    return names | set(re.findall(r"^::: (\S+)", prose, re.MULTILINE))


def links(page):
    return re.findall(r"\]\((?!https?:)([^)\s]+)", re.sub(r"`[^`]*`", "", FENCE.sub("", read(page))))


def broken_links(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


def write_cwinpy_file():
    with h5py.File("heterodyne_JPULSAR03_H1.hdf5", "w") as file:
        file["HeterodynedData"] = 1e-24 * np.random.default_rng(0).standard_normal(2 * 1440).view(complex)
        par = "RAJ 05:00:00\nDECJ 22:00:00\nF0 30.0\nPEPOCH 58000\n"
        file["HeterodynedData"].attrs.update(detector="H1", dt=60.0, freqfactor=2.0, par=par)
        file["HeterodynedDataTimeSegments"] = [[START, START + DAY - 60.0]]


INPUTS = {"files.md": write_cwinpy_file}
"""What writes the files that a page expects its reader to have."""


@pytest.fixture
def as_a_user(page, tmp_path, monkeypatch):
    """An empty folder but for the page's inputs, and JAX's default settings."""
    monkeypatch.chdir(tmp_path)
    # It would look for a cluster. test_devices.py runs it on real processes.
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)
    with jax.numpy_rank_promotion("allow"):
        if page.name in INPUTS:
            INPUTS[page.name]()
        jax.config.update("jax_enable_x64", False)
        yield
        jax.config.update("jax_enable_x64", True)


@each([pytest.param(page, marks=() if page == README else pytest.mark.slow) for page in holding("python")])
def test_python_prints_what_the_page_says(page, as_a_user):
    assert wrong_output(read(page), str(page)) == []


@pytest.mark.slow
@each(holding("console"))
def test_commands_print_what_the_page_shows(page, as_a_user, capsys):
    for block in blocks(read(page), "console"):
        for session in re.split(r"^\$ ", block.code.replace("\\\n", " "), flags=re.MULTILINE)[1:]:
            command, _, stated = session.partition("\n")
            program, *arguments = shlex.split(command)
            assert program == "jaxcgw"
            assert cli.main(arguments) == 0
            assert agrees(stated, printed := capsys.readouterr().out), printed


@each([page for page in PAGES + TUTORIALS if any(commands(read(page)))])
def test_commands_parse(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in commands(read(page)):
        for word in arguments:  # The parser checks that input files and output folders exist.
            if re.fullmatch(r"\w[\w./$-]*\.[a-z]\w+", word):
                Path(word).parent.mkdir(parents=True, exist_ok=True)
                Path(word).touch()
        try:
            cli._parsed(arguments)
        except SystemExit as stop:  # --help exits too
            if stop.code:
                pytest.fail(f"the parser refuses: jaxcgw {shlex.join(arguments)}")


@each(PAGES)
def test_no_code_is_hidden_from_the_tests(page):
    assert list(hidden_code(read(page))) == []


@each(PAGES + TUTORIALS)
def test_links_and_anchors_exist(page):
    assert list(broken_links(page)) == []


def test_the_front_page_lists_every_page():
    front = ROOT / "docs" / "index.md"
    listed = {front.parent / link.partition("#")[0] for link in links(front)}
    assert {*PAGES, *TUTORIALS} - listed - {README, front} == set()


@pytest.mark.parametrize(
    ("code", "output", "faults"),
    [
        ("print(2 / 3, [1200], True)  # 0.667 [1,200] True", None, 0),
        ("print(2 / 3)  # 0.665", None, 1),
        ("print(2e-25)  # 2e-24", None, 1),
        ("print(21)  # 20", None, 1),
        ("print(21)  # about 20", None, 0),
        ("print(23)  # about 20", None, 1),
        ("print(1, 2)  # 1", None, 1),
        ("print(False)  # True", None, 1),
        ("abs(-3)  # 3", None, 1),
        ("print(float('nan'))", None, 1),
        ("for n in (1, 2):\n    print(n)", "1\n2", 0),
        ("for n in (1, 2):\n    print(n)", "1\n3", 1),
    ],
)
def test_wrong_output_is_seen(code, output, faults):
    text = f"# Page\n\n```python\n{code}\n```\n" + (f"\n```text\n{output}\n```\n" if output else "")
    assert len(wrong_output(text, "page.md")) == faults


@pytest.mark.parametrize(
    "text",
    [
        "```py\nx = 1\n```",
        "```\nx = 1\n```",
        "```text\ncgw.snr(source)\n```",
        "```text\njaxcgw bank\n```",
        "- item\n  ```python\n  x = 1\n  ```",
        "Then:\n\n    cgw.snr(source)",
    ],
)
def test_hidden_code_is_seen(text):
    assert any(hidden_code(text))


def test_commands_and_broken_links_are_seen(tmp_path):
    shell = '```sh\npip install . && A=1 jaxcgw search "a b" \\\n  --f-min $((50 + $1))  # why\n```'
    assert list(commands(shell)) == [["search", "a b", "--f-min", "1"]]
    (page := tmp_path / "a.md").write_text("## Which `x`?\n[1](#which-x) [2](a.md#which) [3](b.md) [4](a.md)")
    assert list(broken_links(page)) == ["a.md#which", "b.md"]

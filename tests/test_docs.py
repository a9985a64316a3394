"""The reference is current, the examples run, and the links lead somewhere.

A block fenced as `python` is run. One fenced as `py` cannot run alone, and is only compiled.
"""

import doctest
import gzip
import importlib
import os
import pkgutil
import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib
import pytest
from sklearn.datasets import dump_svmlight_file

import noisyvr_jax as nv

ROOT = Path(__file__).resolve().parents[1]
API = ROOT / "docs" / "api.md"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
GUIDES = [page for page in PAGES if page != API]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)|(?:src|href)=\"([^\"]+)|^\[[^\]]+\]: +(\S+)", re.MULTILINE)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def blocks(page, language):
    """Each block's source, after enough blank lines that errors give the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in FENCE.finditer(text)
        if block[1] == language
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(nv.__path__, "noisyvr_jax.")]
    modules = [nv, *map(importlib.import_module, names)]
    found = (test for module in modules for test in doctest.DocTestFinder().find(module, globs={}))
    return [test for test in found if test.examples]


def test_the_reference_is_current():
    render = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["render"]
    assert API.read_text(encoding="utf-8") == render(), "Run `python docs/make_api.py`."


@pytest.mark.parametrize("example", docstring_examples(), ids=lambda example: example.name)
def test_docstring_example(example):
    matplotlib.use("agg")
    (preamble,) = blocks(API, "python")
    exec(preamble, example.globs)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


@each([page for page in GUIDES if blocks(page, "python")])
def test_page_runs(page, tmp_path):
    # Pages may read these two files without making them.
    X, y = nv.datasets.make_click_log(600, 200, 5)
    for name, rows in {"train": slice(400), "test": slice(400, None)}.items():
        with gzip.open(tmp_path / f"{name}.svm.gz", "wb") as file:
            dump_svmlight_file(X[rows], y[rows], file)

    # A process of its own lets a page configure JAX, as a reader's would.
    script = "".join(
        f"exec(compile({source!r}, {str(page)!r}, 'exec'))\n" for source in blocks(page, "python")
    )
    (tmp_path / "page.py").write_text(script, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "agg"}
    subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, check=True, timeout=900
    )


@each(GUIDES)
def test_blocks_compile(page):
    for source in blocks(page, "python") + blocks(page, "py"):
        compile(source, str(page), "exec")


@each(PAGES)
def test_relative_links_exist(page):
    broken = []
    for groups in LINK.findall(re.sub(r"`[^`]*`", "", prose(page))):
        link = urlsplit("".join(groups))
        if link.scheme or link.netloc:
            continue
        target = page.parent / unquote(link.path) if link.path else page
        has_anchor = link.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and unquote(link.fragment) not in anchors(target)):
            broken.append(link.geturl())
    assert not broken

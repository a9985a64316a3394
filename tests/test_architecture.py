"""The rules of `docs/architecture.md`."""

import ast
import functools
import re
from pathlib import Path

import noisyvr_jax as nv

ROOT = Path(nv.__file__).parent
LAYERS = [
    "datasets",
    "kernels",
    "problems",
    "optimizers",
    "solver",
    "epochs",
    "training",
    "tuning",
    "estimators",
]


def imports(path):
    """Each module of the package that a file imports, with the name that it takes from it."""
    for node in ast.parse(path.read_text()).body:  # So not those for type checking alone.
        if isinstance(node, ast.ImportFrom) and node.module.startswith("noisyvr_jax"):
            place = ROOT.joinpath(*node.module.split(".")[1:])
            for name in (alias.name for alias in node.names):
                if (module := place / f"{name}.py").exists():
                    yield module, ""
                elif (module := place.with_suffix(".py")).exists():
                    yield module, name


IMPORTS = {path: list(imports(path)) for path in ROOT.rglob("*.py") if path.stem != "__init__"}


def layer(path):
    top = path.relative_to(ROOT).parts[0]
    top = "problems" if top == "exact" else top  # A `Problem` has an exact objective.
    if top in LAYERS:
        return LAYERS.index(top)
    return len(LAYERS) if top in ("_cli", "__main__.py", "plotting.py", "summaries.py") else -1


@functools.cache
def longest_chain(path):
    chains = (longest_chain(other) for other, _ in IMPORTS[path] if other.parent == path.parent)
    return (path.stem, *max(chains, key=len, default=()))


def test_imports_go_one_way():
    assert len(IMPORTS[ROOT / "training" / "fit.py"]) > 5
    assert not [(a, b) for a, found in IMPORTS.items() for b, _ in found if layer(b) > layer(a)]


def test_imports_in_a_folder_are_at_most_five_deep():
    assert not [chain for chain in map(longest_chain, IMPORTS) if len(chain) - 1 > 5]


def test_no_pytree_is_registered_so_that_jit_could_take_it_for_another():
    assert not [path for path in IMPORTS if re.search(r"register_dataclass[(\n]", path.read_text())]


def test_no_two_classes_have_one_name():
    names = [
        x for path in IMPORTS for x in re.findall(r"^class ([A-Z]\w*)", path.read_text(), re.M)
    ]
    assert len(names) > 50 and [x for x in set(names) if names.count(x) > 1] == []


def test_the_code_points_to_sections_that_exist():
    page = (Path(__file__).parents[1] / "docs" / "derivations.md").read_text(encoding="utf-8")
    texts = (path.read_text(encoding="utf-8") for path in IMPORTS)
    pointers = re.compile(r'"([^"\n]+)"(?= and "| in\s+`docs/derivations)')
    named = {x for text in texts if "derivations.md" in text for x in pointers.findall(text)}
    assert len(named) > 10 and named <= set(re.findall(r"^#+ (.*)", page, re.M))


def test_no_module_takes_a_private_name_from_another():
    assert not [(a, x) for a, found in IMPORTS.items() for _, x in found if x.startswith("_")]

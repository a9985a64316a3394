"""Writes docs/api.md from the docstrings. Run it as `python docs/make_api.py`.

It reads the source and imports nothing from it, so the page does not depend on what is installed.
"""

import ast
import contextlib
import copy
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MODULES = ("noisyvr_jax", "noisyvr_jax.datasets", "noisyvr_jax.estimators", "noisyvr_jax.plotting")
# A problem's other members, and the methods of the other classes, are for the library to call.
PROBLEM_ATTRIBUTES = ("loss", "noise", "l2", "penalty", "bounds", "intercept")
PROBLEM_METHODS = (
    *("shape", "replace", "init_params", "feature_mean", "touch_chances"),
    *("sample_grad", "objective", "gap_bound"),
)
WITH_MEMBERS = ("Problem", "NoisyClassifier", "NoisyRegressor", "NoisyClassifierCV")
STATES = {
    "ssag": ["SSAGState"],
    "ssaga": ["SSAGAState"],
    "taylor_saga": ["TaylorSAGAState"],
    "smiso": ["SMISOState"],
    "adaptive": ["AdaptiveState", "SlicedAdaptiveState"],
    "proximal": ["ProximalState"],
    "averaging": ["AverageState"],
    "lazy": ["LazyState"],
}
ABOUT_STATES = """\
Each state is a named tuple, and a chain's is a tuple of its parts' states. `ssag`, `ssaga` and
`taylor_saga` are chains, with the correction's state first. In any chain,
`optax.tree.get(state, "m")` finds a field by its name."""
TABLES = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}
SECTION = re.compile(rf"^({'|'.join(TABLES)}|Returns|Examples):\n", re.MULTILINE)
WIDTH = 88

HEADER = """\
<!-- Generated from the docstrings by `python docs/make_api.py`. Do not edit. -->

# API reference

The examples assume these names:

```python
import jax
import jax.numpy as jnp
import numpy as np
import optax

import noisyvr_jax as nv

X = np.random.default_rng(0).normal(size=(200, 5)) / 3
y = X[:, 0] + X[:, 1] > 0
key = jax.random.key(0)
```"""

Definition = ast.FunctionDef | ast.ClassDef


def parse(module: str) -> list[ast.stmt]:
    path = ROOT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    return ast.parse(path.read_text(encoding="utf-8")).body


def exports(module: str) -> list[str]:
    """The module's `__all__`, in alphabetical order."""
    for node in parse(module):
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return sorted(ast.literal_eval(node.value), key=str.lower)
    raise LookupError(f"{module} has no `__all__`.")


def find(module: str, name: str) -> tuple[str, Definition]:
    """Follows imports to a name's definition, and returns it with its module."""
    for node in parse(module):
        if isinstance(node, Definition) and node.name == name:
            return module, node
        if isinstance(node, ast.ImportFrom) and name in map(ast.unparse, node.names):
            return find(str(node.module), name)
    raise LookupError(f"{module} does not define or import {name}.")


def parameters(module: str, node: Definition) -> list[str]:
    """The parameters of a function or a constructor, with defaults and without annotations."""
    if isinstance(node, ast.FunctionDef):
        arguments = copy.deepcopy(node.args)
        for argument in ast.walk(arguments):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        return [part for part in ast.unparse(arguments).split(", ") if part != "self"]
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            return parameters(module, member)
    fields = [
        ast.unparse(field.target) + (f"={ast.unparse(field.value)}" if field.value else "")
        for field in node.body
        if isinstance(field, ast.AnnAssign) and "ClassVar" not in ast.unparse(field.annotation)
    ]
    is_keyword_only = any("kw_only=True" in ast.unparse(x) for x in node.decorator_list)
    own = ["*", *fields] if is_keyword_only else fields
    base = ast.unparse(node.bases[0]) if node.bases else ""
    if not base or (fields and not base.startswith("_")):  # A `NamedTuple` inherits none.
        return own
    inherited = parameters(*find(module, base))
    return list({x.partition("=")[0]: x for x in inherited + own}.values())


def signature(name: str, module: str, node: Definition) -> str:
    if "property" in map(ast.unparse, node.decorator_list):
        return name
    listed = ", ".join(parameters(module, node)).replace("'", '"')
    if len(line := f"{name}({listed})") <= WIDTH:
        return line
    body = textwrap.fill(listed, WIDTH, initial_indent="    ", subsequent_indent="    ")
    return f"{name}(\n{body},\n)"


def escape(text: str, characters: str = "*") -> str:
    """Keeps Markdown from reading the likes of F* as markup, outside code."""
    code_or_character = rf"(^    .*|`[^`]*`)|([{characters}])"
    return re.sub(code_or_character, lambda m: m[1] or "\\" + m[2], text, flags=re.MULTILINE)


def section(title: str, body: str) -> str:
    body = textwrap.dedent(body).strip()
    if title == "Examples":
        return f"```pycon\n{body}\n```"
    if title == "Returns":
        return f"**Returns:** {escape(body)}"
    entries = (" ".join(entry.split()).split(": ", 1) for entry in re.split(r"\n(?=\S)", body))
    rows = [f"| `{name}` | {escape(text, '*|')} |" for name, text in entries]
    meaning = "When" if title == "Raises" else "Meaning"
    return "\n".join([f"| {TABLES[title]} | {meaning} |", "|---|---|", *rows])


def entry(name: str, module: str, node: Definition, level: int = 3) -> Iterator[str]:
    """The paragraphs for one definition and its members."""
    if (docstring := ast.get_docstring(node)) is None:
        raise LookupError(f"{name} has no docstring.")
    prose, *sections = SECTION.split(docstring)
    yield f"{'#' * level} `{name}`"
    yield f"```py\n{signature(name, module, node)}\n```"
    yield escape(prose.strip())
    yield from map(section, sections[::2], sections[1::2])
    if name not in WITH_MEMBERS:
        return
    members = {x.name: x for x in methods(module, node)}  # A base may come twice.
    if name == "Problem":
        listed = ", ".join(f"`{x}`" for x in PROBLEM_ATTRIBUTES)
        yield (
            f"These arguments are also read-only attributes: {listed}. `classes` has the sorted "
            "labels, which is the order of softmax's outputs, or None for real targets."
        )
        members = {x: members[x] for x in PROBLEM_METHODS}
    for member in members.values():
        yield from entry(f"{name}.{member.name}", module, member, level + 1)


def methods(module: str, node: Definition) -> Iterator[ast.FunctionDef]:
    """A class's public methods, after those of its bases in this package."""
    for base in getattr(node, "bases", ()):
        with contextlib.suppress(LookupError, FileNotFoundError):
            yield from methods(*find(module, ast.unparse(base)))
    for member in node.body:
        if isinstance(member, ast.FunctionDef) and not member.name.startswith(("_", "tree_")):
            yield member


def render() -> str:
    """The whole page. A name that two modules export is described under the first."""
    contents, paragraphs, seen = ["| Module | Names |", "|---|---|"], [], set()
    for module in MODULES:
        names = exports(module)
        links = ", ".join(f"[`{name}`](#{name.lower()})" for name in names)
        contents.append(f"| `{module}` | {links} |")
        paragraphs.append(f"## `{module}`")
        for name in names:
            if name not in seen:
                paragraphs.extend(entry(name, *find(module, name)))
        seen.update(names)
    contents.append("| | [The transformations' states](#states) |")
    paragraphs += ["## States", ABOUT_STATES]
    for module, names in STATES.items():
        for name in names:
            paragraphs.extend(entry(name, *find(f"noisyvr_jax.optimizers.{module}", name)))
    return "\n\n".join([HEADER, "\n".join(contents), *paragraphs]) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(render(), encoding="utf-8", newline="\n")

import ast
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import prism_resilience

LAYERS = [
    *("version", "errors", "progress", "files", "resources", "child", "drawing", "numeric", "language", "numerals"),
    *("model", "epochs", "storm", "sources", "loading", "scheduler", "analysis", "synthesis", "runbook"),
    "certificate",
    *("uncertainty", "export", "api", "sweeps", "reports", "bench", "cli"),
]
CHECKER = ("prism_resilience", "certificate", "check")
PACKAGE = Path(prism_resilience.__file__).parent
MODULES = {
    tuple(part for part in path.relative_to(PACKAGE.parent).with_suffix("").parts if part != "__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.name.startswith("__")
}


def imports():
    """(module, imported name), both split at the dots, for every import in a layer, also inside functions."""
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, tuple((prefix + alias.name).split("."))) for alias in node.names)


IMPORTS = list(imports())
OWN = [(module, name if name in MODULES else name[:-1]) for module, name in IMPORTS if name[0] == "prism_resilience"]


def test_imports_point_down_the_layers_and_never_to_the_root():
    assert [(a, b) for a, b in OWN if len(b) < 2 or LAYERS.index(b[1]) > LAYERS.index(a[1])] == []


def test_no_folder_has_a_cycle_among_its_files_and_subfolders():
    uses = defaultdict(set)
    for module, other in OWN:
        # Where the two paths part. A folder's own __init__.py counts as one of its files.
        a, b = (*module, "__init__"), (*other, "__init__")
        depth = next(depth for depth in range(1, len(a) + 1) if a[:depth] != b[:depth])
        uses[a[:depth]].add(b[:depth])
    order = list(TopologicalSorter(uses).static_order())
    assert ("prism_resilience", "sweeps", "plot") in order[: order.index(("prism_resilience", "sweeps", "table"))]


def test_only_one_layer_uses_storm():
    assert {module[1] for module, name in IMPORTS if name[0] == "stormpy" and module != CHECKER} == {"storm"}


def test_the_checker_of_certificates_stands_alone():
    needed = {name[0] for module, name in IMPORTS if module == CHECKER}
    assert needed - sys.stdlib_module_names == {"stormpy", "numpy", "scipy"}

"""The shape of the package: imports point one way, and no folder is crowded."""

import ast

import pytest
from launch import ROOT

PACKAGE = ROOT / "pufe_mpi"
# Each may import only those before it. The package's loose modules, but for the last two, come
# before all folders.
ORDER = """reading kernels xc potentials model atom mesh basis basis_choice matrices eigensolvers
    coulomb kohn_sham projections terms bands scf shortcuts estimates ground_state structures inputs
    storage analysis workflows lattice_response schrodinger calculator cli __main__"""
LAYERS = ORDER.split()


def layer(module):
    top = module.split(".")[1]
    return LAYERS.index(top) if top in LAYERS else -1


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if module != "pufe_mpi.__init__":  # it names the public classes, lazily
            own = [name for name in imported_modules(path) if name.startswith("pufe_mpi.")]
            upward += [f"{module} imports {name}" for name in own if layer(name) > layer(module)]
    assert upward == []


def test_the_plain_path_knows_no_shortcut():
    """Only the plan asks for them, and only through their list."""
    users = {
        (path.name, name)
        for path in PACKAGE.rglob("*.py")
        if "shortcuts" not in path.parts
        for name in imported_modules(path)
        if name.startswith("pufe_mpi.shortcuts")
    }
    assert users == {("plan.py", "pufe_mpi.shortcuts.methods_for")}


@pytest.mark.parametrize(
    "folder", sorted(path.parent for path in PACKAGE.rglob("__init__.py")), ids=lambda f: f.name
)
def test_folders_are_small_and_have_a_layer(folder):
    assert len(list(folder.glob("*.py"))) <= 14
    assert folder == PACKAGE or folder.relative_to(PACKAGE).parts[0] in LAYERS

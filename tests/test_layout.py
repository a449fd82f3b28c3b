import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matern_mlmc as mm

PACKAGE = Path(mm.__file__).parent
BASICS = {"arrays", "cache", "child", "decoding", "errors", "launcher", "libraries", "text"}
BASICS |= {"files", "paraview", "records", "signature"}
# What each part may import, beside the basics and what those parts may import.
BELOW = {
    "__main__": {"cli"},
    "cli": {"problem", "report"},
    "problem": {"fem", "grids", "mapping", "problem_file"},
    "mapping": {"estimators", "nodal"},
    "nodal": {"geometry", "sampling"},
    "report": {"estimators", "nodal"},
    "fem": {"fields", "flow"},
    "grids": {"fields", "flow"},
    "flow": {"quantities"},
    "fields": {"assembly", "supermesh", "sampling", "spatial"},
    "supermesh": {"geometry", "batched"},
    "assembly": {"geometry"},
    "quantities": {"spatial"},
    "spatial": {"geometry", "expressions"},
    "geometry": {"batched"},
    "estimators": {"runtime"},
    "runtime": {"sampling"},
}


def allowed(part):
    return {part, *BASICS}.union(*map(allowed, BELOW.get(part, ())))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "matern_mlmc")


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert set(imported(path)) <= allowed(part), path


def modules_after(code):
    script = f"import sys; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_estimators_and_help_load_nothing_heavy():
    code = "import matern_mlmc as mm; mm.mlmc(lambda level, draws: draws.normal(1), rmse=1)"
    assert not modules_after(code) & {"dolfinx", "petsc4py", "numba", "gmsh"}
    assert "numpy" not in modules_after("import matern_mlmc.cli")


def test_every_public_name_exists_and_is_documented():
    """In its own source, since a class may inherit a docstring and a dataclass is given one."""
    for name in mm.__all__:
        (definition,) = ast.parse(inspect.getsource(getattr(mm, name))).body
        assert definition.name == name
        assert len((ast.get_docstring(definition) or "").split()) >= 4, name


def test_public_classes_offer_only_these_members():
    """Whatever is added here is promised for good."""
    members = {
        "Result": "load save to_dict",
        "Level": "data dirichlet ds dx facets",
        "FieldSampler": "samples space values",
        "WhiteNoise": "space values",
        "Matern": "correlation",
        "MeshHierarchy": "bounds from_box from_geometry from_meshes size",
        "Problem": "load plan run",
        "Samples": "arrays write_csv",
        "Lattice": "capacity construct dimension from_decay from_file",
        "Sobol": "capacity dimension",
        "GridDiffusion": "evaluate work",
        "FunctionModel": "evaluate hints work",
        **dict.fromkeys(["Model", "Diffusion", "FormModel"], "directions evaluate work"),
        **dict.fromkeys(["Draws", "RandomDraws"], "normal normal_chunks uniform"),
    }
    for name in mm.__all__:
        if isinstance(kind := getattr(mm, name), type):
            own = {*dir(kind)} - {*dir(Exception), *getattr(kind, "__dataclass_fields__", ())}
            assert {x for x in own if x[0] != "_"} == {*members.get(name, "").split()}, name


def test_mpi_and_petsc_are_started_before_dolfinx():
    for path in PACKAGE.rglob("*.py"):
        if found := re.search(r"^(from|import) dolfinx", text := path.read_text(), re.MULTILINE):
            assert "matern_mlmc.libraries" in text[: found.start()], path

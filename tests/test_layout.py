import ast
import collections
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import matern_mlmc as mm

PACKAGE = Path(mm.__file__).parent
# What each folder may import, beside whatever those folders may import.
BELOW = {
    "__init__": {"runtime"},
    "__main__": {"app"},
    "bridge": {"estimators", "fields"},
    "app": {"bridge", "diagnostics", "fem", "grids", "maps", "report"},
    "diagnostics": {"estimators"},
    "report": {"estimators"},
    "maps": {"estimators", "models"},
    "fem": {"calibration"},
    "calibration": {"models"},
    "grids": {"models"},
    "models": {"fields", "results", "tracking"},
    "tracking": {"physics"},
    "fields": {"assembly", "supermesh", "sampling", "physics"},
    "physics": {"geometry"},
    "supermesh": {"geometry"},
    "assembly": {"geometry"},
    "geometry": {"batched", "gis"},
    "gis": {"support"},
    "estimators": {"runtime", "results"},
    "results": {"sampling", "geometry"},
    "runtime": {"sampling"},
    "sampling": {"support"},
    "batched": {"support"},
    "support": {"errors"},
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text())
    for path in PACKAGE.rglob("*.py")
}


def allowed(folder):
    return {folder}.union(*map(allowed, BELOW.get(folder, ())))


def imported(module):
    """The package's modules that one imports, even within a function or only for its types."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.startswith("matern_mlmc."):
                    name = name.removeprefix("matern_mlmc.")
                    parent = name.rpartition(".")[0]
                    candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
                    yield next(each for each in candidates if each in MODULES)


def test_imports_run_one_way():
    for module in MODULES:
        folders = {name.partition(".")[0] for name in imported(module)}
        assert folders <= allowed(module.partition(".")[0]), module


def test_no_import_is_circular():
    order = graphlib.TopologicalSorter({module: {*imported(module)} for module in MODULES})
    assert {*order.static_order()} == {*MODULES}


def test_no_module_uses_the_underscored_members_of_another():
    of_libraries = {"_cpp_object", "_ufl_expr_reconstruct_", "_exit", "_repr_html_", "_replace"}
    for module, tree in MODULES.items():
        own, used = set(of_libraries), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                own.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                own.add(node.id)
            elif isinstance(node, ast.Attribute):
                (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used |= {alias.name for alias in node.names}
        assert not {name for name in used - own if re.match("_[^_]", name)}, module


def test_no_name_has_two_meanings():
    homes = collections.defaultdict(list)
    for module, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef | ast.TypeAlias):
                homes[getattr(node.name, "id", node.name)].append(module)
    # Each mesh format has a function `read`, with the same arguments and result.
    assert all(module.startswith("geometry.formats.") for module in homes.pop("read"))
    assert not {name: x for name, x in homes.items() if len(x) > 1 and name[0] != "_"}


def modules_after(code):
    script = f"import sys; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_estimators_and_help_load_nothing_heavy():
    code = "import matern_mlmc as mm; mm.mlmc(lambda level, draws: draws.normal(1), rmse=1)"
    assert not modules_after(code) & {"dolfinx", "petsc4py", "numba", "gmsh"}
    assert "numpy" not in modules_after("import matern_mlmc.app.cli")


def test_public_classes_offer_only_these_members():
    """Whatever is added here is promised for good."""
    members = {
        "Result": "load save to_dict",
        "Estimate": "interval",
        "Maps": "save",
        "Solution": "head path velocity",
        **dict.fromkeys(["Check", "Forecast"], "to_dict"),
        "Level": "data dirichlet ds dx facets",
        "FieldSampler": "samples space values",
        "WhiteNoise": "space values",
        "FieldFit": "draw",
        "Matern": "correlation",
        **dict.fromkeys(["Measurements", "ObservedHeads"], "from_file"),
        "UMBridgeModel": "directions evaluate work",
        "MeshHierarchy": "bounds from_box from_geometry from_meshes from_outline size",
        "Problem": "load plan run",
        "Samples": "arrays weights write_csv",
        "Lattice": "capacity construct dimension from_decay from_file",
        "Sobol": "capacity dimension",
        "GridDiffusion": "evaluate work",
        "FunctionModel": "evaluate hints work",
        "Model": "directions evaluate work",
        **dict.fromkeys(["Diffusion", "FormModel"], "directions evaluate why_not_batched work"),
        **dict.fromkeys(["Draws", "RandomDraws"], "normal normal_chunks uniform"),
    }
    for name in mm.__all__:
        if isinstance(kind := getattr(mm, name), type):
            own = {*dir(kind)} - {*dir(Exception), *getattr(kind, "__dataclass_fields__", ())}
            assert {x for x in own if x[0] != "_"} == {*members.get(name, "").split()}, name


def test_mpi_and_petsc_are_started_before_dolfinx():
    for path in PACKAGE.rglob("*.py"):
        if found := re.search(r"^(from|import) dolfinx", text := path.read_text(), re.MULTILINE):
            assert "matern_mlmc.support.libraries" in text[: found.start()], path

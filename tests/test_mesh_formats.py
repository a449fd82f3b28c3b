"""Each format's own ways of saying the same mesh, and one domain written in all of them."""

import base64
import itertools
import struct
import subprocess
import sys
import zlib

from matern_mlmc.support.libraries import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import matern_mlmc as mm

# Three unit squares in a row. The middle one is clay.
POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in range(4)])
QUADS = np.array([[i, i + 1, i + 5, i + 4] for i in range(3)])
MATERIALS = np.array([1, 2, 1])


def load(path, content=None):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    meshes = mm.MeshHierarchy.from_meshes(path)
    return meshes[meshes.given_level]


def extent(mesh, region):
    """A region's area, and the x of its centroid."""
    volumes = mesh.volumes[cells := mesh.region(region)]
    return pytest.approx([volumes.sum(), volumes @ mesh.centroids()[cells, 0] / volumes.sum()])


def msh(points, cells, materials, lines=(), entity="0", binary=False):
    """Version 2.2 with one entity for all, as meshio writes it."""
    kinds = {2: 1, 3: 2, 4: 3}
    rows = [
        (kinds[len(c)], m, np.add(c, 1)) for c, m in [*lines, *zip(cells, materials, strict=True)]
    ]
    names = '$PhysicalNames\n3\n1 7 "left"\n2 1 "sand"\n2 2 "clay"\n$EndPhysicalNames\n'
    if binary:
        nodes = b"".join(struct.pack("<i3d", i, *x) for i, x in enumerate(points, 1))
        elements = b"".join(
            np.array([kind, 1, 2, i, group, 0, *nodes], "<i4").tobytes()
            for i, (kind, group, nodes) in enumerate(rows, 1)
        )
    else:
        nodes = "\n".join(f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points, 1)).encode()
        elements = "\n".join(
            f"{i} {kind} {1 + len(entity.split())} {group} {entity} {' '.join(map(str, nodes))}"
            for i, (kind, group, nodes) in enumerate(rows, 1)
        ).encode()
    head = b"2.2 1 8\n\1\0\0\0" if binary else b"2.2 0 8"
    return b"$MeshFormat\n%b\n$EndMeshFormat\n%b$Nodes\n%d\n%b\n$EndNodes\n" % (
        head,
        names.encode(),
        len(points),
        nodes,
    ) + b"$Elements\n%d\n%b\n$EndElements\n" % (len(rows), elements)


def inp(points, cells, materials):
    lines = ["*Node", *(f"{i}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(points, 1))]
    lines += ["*Element, type=CPE4P"]
    lines += [", ".join(map(str, [i, *np.add(cell, 1)])) for i, cell in enumerate(cells, 1)]
    for i, material in enumerate(materials, 1):
        lines += [f"*Elset, elset={['sand', 'clay'][material - 1]}", f"{i},"]
    return "\n".join(lines)


def vtu(points, cells, materials, form="ascii", compressed=False, pieces=1, other=True):
    appended = bytearray()

    def array(name, values, kind, components=1):
        data = np.asarray(values, kind.lower()).tobytes()
        header = struct.pack("<Q", len(data))
        if compressed:
            packed = zlib.compress(data) if data else b""
            header = struct.pack("<3Q", bool(data), len(data), len(data))
            header, data = header + struct.pack("<Q", len(packed)) * bool(data), packed
        text = " ".join(map(str, np.ravel(values)))
        encoded = base64.b64encode(header) + base64.b64encode(data)
        where = f'format="{form}">{text if form == "ascii" else encoded.decode()}'
        if form in ("raw", "base64"):
            where = f'format="appended" offset="{len(appended)}  ">'
            appended.extend(header + data if form == "raw" else encoded)
        start = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{components}"'
        return f"{start} {where}</DataArray>"

    body = f"<FieldData>{array('note', [], 'Int8')}</FieldData>"
    for some in np.array_split(np.arange(len(cells)), pieces):
        used, nodes = np.unique(cells[some], return_inverse=True)
        body += f'<Piece NumberOfPoints="{len(used)}" NumberOfCells="{len(some)}"><CellData>'
        body += array("MaterialIDs", materials[some], "Int32")
        body += array("saturation", 1.0 + 0 * some, "Float64") * other + "</CellData>"
        body += f"<Points>{array('Points', points[used], 'Float64', 3)}</Points><Cells>"
        body += array("connectivity", nodes, "Int64")
        body += array("offsets", 4 * np.arange(1, len(some) + 1), "Int64")
        body += array("types", 9 + 0 * some, "UInt8") + "</Cells></Piece>"
    head = '<VTKFile type="UnstructuredGrid" byte_order="LittleEndian" header_type="UInt64"'
    head += ' compressor="vtkZLibDataCompressor"' * compressed
    tail = b'<AppendedData encoding="%b">\n _%b\n</AppendedData>' % (form.encode(), appended)
    text = f"{head}><UnstructuredGrid>{body}</UnstructuredGrid>"
    return text.encode() + tail * bool(appended) + b"</VTKFile>"


def xdmf(points, cells, materials, item=None):
    """A time series with a mixed topology, whose later steps refer to the first."""

    def inline(name, values):
        shape = " ".join(map(str, np.shape(values)))
        return f'<DataItem Dimensions="{shape}">{" ".join(map(str, np.ravel(values)))}</DataItem>'

    item = item or inline
    mixed = np.column_stack([np.full(len(cells), 5), cells]).ravel()
    return f"""<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude" Version="3.0"><Domain>
    <Grid CollectionType="Temporal" GridType="Collection"><Grid GridType="Uniform"><Time Value="0"/>
    <Geometry Type="XYZ">{item("geometry", points)}</Geometry>
    <Topology Type="Mixed">{item("topology", mixed)}</Topology>
    <Attribute Center="Cell" Name="MaterialIDs">{item("materials", materials)}</Attribute>
    </Grid><Grid GridType="Uniform"><Time Value="1"/><xi:include xpointer="element(/1/1/1/1/2)"/>
    </Grid></Grid></Domain></Xdmf>"""


@pytest.mark.parametrize(
    "how", [{}, {"entity": ""}, {"entity": "1 2 3 -4"}, {"binary": True}], ids=str
)
def test_msh_2_elements_of_one_entity_keep_their_own_groups(tmp_path, how):
    lines = [([0, 4], 7), ([3, 7], 8), ([0, 1], 0)]
    mesh = load(tmp_path / "a.msh", msh(POINTS, QUADS, MATERIALS, lines, **how))
    assert (extent(mesh, "sand"), extent(mesh, "clay")) == ([2, 1.5], [1, 1.5])
    assert mesh.points[mesh.boundary("left")].tolist() == [[[0, 0], [0, 1]]]
    assert mesh.points[mesh.boundary(8), 0].tolist() == [[3, 3]]


def test_a_line_that_is_not_joined_to_a_mesh_cannot_take_a_condition(tmp_path):
    points = np.vstack([POINTS, [0.5, 0.5, 0]])
    mesh = load(tmp_path / "a.msh", msh(points, QUADS, MATERIALS, [([0, 4], 7), ([0, 8], 7)]))
    with pytest.raises(mm.InputError, match=r"'left' is not joined to the cells at \(0.25, 0.25\)"):
        mesh.boundary("left")


NODES = inp(POINTS, [], []).removesuffix("*Element, type=CPE4P")


def test_abaqus_sets(tmp_path):
    text = f"""** no set here\n*Part, name=P\n{NODES}*ELEMENT, TYPE=CPS4\n10, 1, 2,\n6, 5
    *ELEMENT, TYPE=CPS4R,\nELSET=Middle\n30, 2, 3, 7, 6\n*ELEMENT, TYPE=CPS4\n20, 3, 4, 8, 7
    *ELEMENT, TYPE=SPRINGA, ELSET=springs\n40, 1, 8
    *ELSET, ELSET=ends\n10\n*Elset, elset=ENDS\n20,\n*ELSET, ELSET="west two"\nmiddle, 10
    *ELSET, ELSET=some, GENERATE\n10, 30, 20\n*ELSET, ELSET=twice\n10
    *NSET, NSET=left\n1\n*NSET, NSET=left\n5\n*NSET, NSET=stray\nleft, 3\n*End Part
    *Assembly, name=A\n*Instance, name=P-1, part=P\n*End Instance\n*Node\n1, 9, 9, 9
    *Elset, elset=twice, instance=P-1\n20\n*Elset, elset=both\nP-1.twice, P-1.30\n*End Assembly"""
    mesh = load(tmp_path / "a.inp", text)
    expected = {"Middle": [1, 1.5], "ends": [2, 1.5], "west two": [2, 1], "some": [2, 1]}
    expected |= {"twice": [1, 2.5], "P-1.twice": [1, 0.5], "both": [2, 1]}
    assert {group.name: extent(mesh, group.name) for group in mesh.regions} == expected
    assert mesh.points[mesh.boundary("left"), 0].tolist() == [[0, 0]]
    with pytest.raises(mm.InputError, match=r"the one at \(2, 0\) is on no face"):
        mesh.boundary("stray")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*ELEMENT, TYPE=CAX4\n1, 1, 2, 6, 5", "axisymmetric"),
        ("*ELEMENT, TYPE=CPS4\n1, 1, 2, 6", "line 10: element 1 has too few nodes"),
        ("*ELEMENT, TYPE=CPS4\n1, 1, 2, 6, 55", "refers to a node"),
        ("*ELSET, ELSET=a\nb", "'b' is used before"),
        ("*ELGEN\n1, 3", r"by \*ELGEN"),
        ("*INCLUDE, INPUT=b.inp", "includes another file"),
        ("*Instance, name=a\n5, 0, 0", "moves its part"),
    ],
)
def test_abaqus_files_that_cannot_be_read_say_why(tmp_path, text, message):
    with pytest.raises(mm.InputError, match=message):
        load(tmp_path / "a.inp", NODES + text)


@pytest.mark.parametrize(
    ("form", "compressed"),
    [("ascii", False), *itertools.product(["binary", "raw", "base64"], [False, True])],
)
def test_vtu_encodings_with_an_empty_array_and_pieces(tmp_path, form, compressed):
    mesh = load(tmp_path / "a.vtu", vtu(POINTS, QUADS, MATERIALS, form, compressed, pieces=2))
    assert (extent(mesh, 1), extent(mesh, 2)) == ([2, 1.5], [1, 1.5])


def test_regions_are_named_alike_in_a_vtu_file_and_a_time_series_in_hdf5(tmp_path):
    arrays = {}

    def in_hdf5(name, values):
        arrays[name] = [values.tolist(), (0 * values).tolist()]
        shape, rank = " ".join(map(str, values.shape)), values.ndim + 1
        step = f"{'0 ' * rank}:{'1 ' * rank}:1 {shape}:2 {shape}"
        return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{name}|{step}</DataItem>'

    (tmp_path / "a.xdmf").write_text(xdmf(POINTS, QUADS, MATERIALS, in_hdf5))
    with pytest.raises(mm.InputError, match=r"its data is in a\.h5, which is not beside it"):
        load(tmp_path / "a.xdmf")
    write = f"import h5py\nwith h5py.File('a.h5', 'w') as file: file.update({arrays})"
    subprocess.run([sys.executable, "-c", write], cwd=tmp_path, check=True)
    for mesh in [
        load(tmp_path / "a.xdmf"),
        load(tmp_path / "a.vtu", vtu(POINTS, QUADS, MATERIALS)),
        load(tmp_path / "b.vtu", vtu(POINTS, QUADS, MATERIALS, other=False)),
    ]:
        for name in (2, "2", "MaterialIDs:2"):
            assert extent(mesh, name) == [1, 1.5]


def layered(columns, layers):
    return dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [10, 1]], [columns, layers])


def across(meshes, **options):
    """Between fixed heads of 0 below and above, a source of 12 gives a mean of 1."""
    flow = {"source": 12, "dirichlet": {"ymin": 0, "ymax": 0}, "quantities": {"q": mm.Mean()}}
    meshes = mm.MeshHierarchy.from_meshes(meshes)
    return mm.mlmc(mm.Diffusion(meshes, mm.Matern(length=10, variance=0), **flow), **options)


def test_meshes_that_keep_their_layers_never_converge():
    result = across([layered(n, 2) for n in (10, 20, 40)], rmse=0.05)
    assert not result.converged
    assert "do not shrink in every direction" in result.reason
    assert across([layered(10 * n, 2 * n) for n in (1, 2, 4)], rmse=0.05).converged


def test_one_mesh_that_is_one_cell_thick_is_refined_across():
    result = across(layered(200, 1), rmse=0.05)
    assert result["q"].mean == pytest.approx(1, abs=0.05)


def test_groups_that_change_places_between_meshes_are_warned_of(tmp_path):
    def tagged(n, side):
        mesh = layered(10 * n, n)
        facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], side))
        return mesh, dolfinx.mesh.meshtags(mesh, 1, facets, 5)

    assert not mm.MeshHierarchy.from_meshes([tagged(1, 0), tagged(2, 0)]).warnings
    (warning,) = mm.MeshHierarchy.from_meshes([tagged(1, 0), tagged(2, 10)]).warnings
    assert "the boundary '5' differs much" in warning


def script(points, kernel, recipe, depth):
    """The same three squares, with any extrusion along the axis that they lack."""
    lines = [f'SetFactory("{kernel}");']
    lines += [f"Point({i}) = {{{x}, {y}, {z}}};" for i, (x, y, z) in enumerate(points, 1)]
    edges = sorted(
        {tuple(sorted(x)) for q in QUADS + 1 for x in zip(q, np.roll(q, -1), strict=True)}
    )
    lines += [f"Line({i}) = {{{a}, {b}}};" for i, (a, b) in enumerate(edges, 1)]
    for i, quad in enumerate(QUADS + 1, 1):
        pairs = zip(quad, np.roll(quad, -1), strict=True)
        loop = [np.sign(b - a) * (edges.index((min(a, b), max(a, b))) + 1) for a, b in pairs]
        lines += [f"Curve Loop({10 * i}) = {{{', '.join(map(str, loop))}}};"]
        lines += [f"Plane Surface({i}) = {{{10 * i}}};"]
    lines += ["Transfinite Curve{:} = 2; Transfinite Surface{:}; Recombine Surface{:};"] * recipe
    if depth is not None:
        layers = "Layers{1}; Recombine;" * recipe
        lines += [f"Extrude {{{', '.join(map(str, depth))}}} {{ Surface{{1:3}}; {layers} }}"]
    kind = "Surface" if depth is None else "Volume"
    return "\n".join([*lines, f'Physical {kind}("sand") = {{1, 3}}; Physical {kind}("clay") = 2;'])


WRITERS = {"msh": msh, "inp": inp, "vtu": vtu, "xdmf": xdmf}


@pytest.mark.parametrize("way", [*WRITERS, "Built-in", "OpenCASCADE", "extruded"])
@settings(max_examples=4, phases=[Phase.generate])
@given(data=st.data())
def test_one_domain_written_in_any_way_gives_one_answer(tmp_path_factory, way, data):
    """Sand, clay and sand in series, along any axis of any plane, and away from the origin."""
    along, other, normal = data.draw(st.permutations(range(3)))
    origin = np.array(data.draw(st.tuples(*[st.sampled_from([-7.0, 20.0, 0.0])] * 3)))
    points, path = np.tile(origin, (len(POINTS), 1)), tmp_path_factory.mktemp("way") / "a"
    points[:, [along, other]] += POINTS[:, :2]
    if way in WRITERS:
        content = WRITERS[way](points, QUADS, MATERIALS)
        (path := path.with_suffix(f".{way}")).write_bytes(
            getattr(content, "encode", lambda: content)()
        )
        meshes = mm.MeshHierarchy.from_meshes(path)
    else:
        kernel = (
            data.draw(st.sampled_from(["Built-in", "OpenCASCADE"])) if way == "extruded" else way
        )
        depth = np.eye(3)[normal] if way == "extruded" else None
        recipe = not data.draw(st.booleans())
        (path := path.with_suffix(".geo")).write_text(script(points, kernel, recipe, depth))
        meshes = mm.MeshHierarchy.from_geometry(path, coarsest_size=1)

    name, start = "xyz"[along], origin[along]
    clay = 2 if way in ("vtu", "xdmf") else "clay"
    place = origin + 0.5 * np.eye(3)[along] + 0.5 * np.eye(3)[other]
    model = mm.Diffusion(
        meshes,
        mm.Matern(length=3, variance=0, mean={clay: np.log(0.25), "*": 0}),
        dirichlet={f"{name}min": f"{name} - {start}", f"{name}max": lambda x: x[along] - start - 3},
        source={clay: 1},
        quantities={"out": mm.Flux(f"{name}max"), "head": mm.Point(place), "clay": mm.Mean(clay)},
    )
    result = mm.mlmc(model, rmse={"clay": 0.02})
    # Half the source leaves on each side, so u is 1/2 at the clay and a parabola within it.
    assert (result.converged, result.solver) == (True, "batched")
    assert result["out"].mean == pytest.approx(0.5, abs=0.005)
    assert result["clay"].mean == pytest.approx(0.5 + 4 / 12, abs=0.04)
    assert result["head"].mean == pytest.approx(0.25, abs=0.005)


@pytest.fixture
def section(tmp_path):
    """In the plane y = 5, where u = z."""
    points = POINTS[:, [0, 2, 1]] + [0, 5, 0]
    (tmp_path / "section.msh").write_bytes(msh(points, QUADS, MATERIALS))
    meshes = mm.MeshHierarchy.from_meshes(tmp_path / "section.msh")

    def make(quantity, dirichlet="z"):
        field = mm.Matern(length=3, variance=0)
        return mm.Diffusion(meshes, field, dirichlet=dirichlet, quantities={"q": quantity})

    return make


@pytest.mark.parametrize(
    "quantity",
    [
        mm.Point([2, 0.25]),
        mm.Point([2, 5, 0.25]),
        mm.Mean([[0, 0], [1, 0.5]]),
        mm.Mean([[0, 5, 0], [1, 5, 0.5]]),
        mm.Mean([[0, -9, 0], [1, 9, 0.5]]),
    ],
)
def test_a_section_takes_points_with_its_own_two_coordinates_or_all_three(section, quantity):
    assert section(quantity).evaluate([(1,)], mm.RandomDraws(1)) == pytest.approx(0.25)


def test_what_is_off_a_sections_plane_is_refused(section):
    with pytest.raises(mm.InputError, match="outside the domain, which lies at y = 5"):
        section(mm.Point([2, 0.25, 0]))
    with pytest.raises(mm.InputError, match=r"the point \(2, 5, 3\) is outside"):
        section(mm.Point([2, 3]))
    with pytest.raises(mm.InputError, match=r"unknown name 'y'.* Valid: x, z"):
        section(mm.Mean(), dirichlet="y")


def test_a_sections_output_is_in_the_users_coordinates(section, tmp_path):
    model = section(mm.Mean())
    maps = mm.solution_maps(model, max_level=1)
    assert maps.mean == pytest.approx(maps.points[:, 2])
    result = mm.mlmc(model, rmse=0.1)
    type(result)(**vars(result) | {"maps": maps}).save(tmp_path / "result.json")
    mm.write_report(tmp_path / "result.json", tmp_path)
    for file in [tmp_path / "maps.vtu", *mm.write_fields(model, tmp_path / "z.vtu")]:
        points = meshio.vtu.read(file).points
        assert [*points.min(axis=0), *points.max(axis=0)] == pytest.approx([0, 5, 0, 3, 5, 1])


@pytest.mark.parametrize("axis", range(3))
def test_a_column_along_any_axis(tmp_path, axis):
    top, name = ", ".join(map(str, 2 + 3 * np.eye(3)[axis])), "xyz"[axis]
    (tmp_path / "column.geo").write_text(
        f"Point(1) = {{2, 2, 2}}; Point(2) = {{{top}}}; Line(1) = {{1, 2}};"
        'Physical Point("base") = {1}; Physical Point("top") = {2};'
    )
    meshes = mm.MeshHierarchy.from_geometry(tmp_path / "column.geo")
    flow = {"dirichlet": {"base": 0}, "quantities": {"q": mm.Flux("base"), "u": mm.Point([5])}}
    model = mm.Diffusion(meshes, mm.Matern(length=2, variance=0.2), source=name, **flow)
    result = mm.mlmc(model, relative_rmse=0.01)
    assert result["q"].mean == pytest.approx((5**2 - 2**2) / 2)
    assert abs(result["u"].mean - 18 * np.exp(0.1)) < 3 * result["u"].rmse
    mm.solution_maps(model, 0.3, max_level=1).save(tmp_path / "u.vtu")
    points = meshio.vtu.read(tmp_path / "u.vtu").points
    assert points.max(axis=0) == pytest.approx(2 + 3 * np.eye(3)[axis])

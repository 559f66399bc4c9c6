"""One small mesh in each text format.

It is a square of clay beside two triangles of sand, 2 by 1, with a left edge.
"""

import pytest

from sfem.basics.errors import InputError
from sfem.mesh.read import read_mesh

GMSH2 = """\
$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "left"
2 1 "argile é"
2 3 "all"
$EndPhysicalNames
$Nodes
6
10 0.0 0.0 0.0
20 1.0 0.0 0.0
30 2.0 0.0 0.0
40 0.0 1.0 0.0
50 1.0 1.0 0.0
60 2.0 1.0 0.0
$EndNodes
$Elements
7
1 1 2 1 4 10 40
2 3 2 1 1 10 20 50 40
3 3 2 3 1 10 20 50 40
4 2 2 2 2 20 30 60
5 2 2 3 2 20 30 60
6 2 2 2 2 20 50 60
7 2 3 3 2 0 20 50 60
$EndElements
"""

GMSH4 = """\
$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
3
1 1 "left"
2 1 "argile é"
2 3 "all"
$EndPhysicalNames
$Entities
0 2 2 0
4 0 0 0 0 1 0 1 -1 0
5 2 0 0 2 1 0 0 0
1 0 0 0 1 1 0 2 1 3 0
2 1 0 0 2 1 0 2 2 3 0
$EndEntities
$Nodes
2 6 10 60
1 4 1 2
10
40
0.0 0.0 0.0 0.0
0.0 1.0 0.0 1.0
2 2 0 4
20
30
50
60
1.0 0.0 0.0
2.0 0.0 0.0
1.0 1.0 0.0
2.0 1.0 0.0
$EndNodes
$Elements
4 5 1 5
1 4 1 1
1 10 40
1 5 1 1
2 30 60
2 1 3 1
3 10 20 50 40
2 2 2 2
4 20 30 60
5 20 50 60
$EndElements
"""

ABAQUS = """\
*Heading
*Part, name=ground
*Node, nset=bottom
10, 0.0, 0.0
20, 1.0
30, 2.0, , 0.0
*node
40, 0.0, 1.0
50, 1.0, 1.0
60, 2.0D0, 1.0,
*Element, type=cpe3
4, 20, 30, 60
** a comment among the elements
5, 20, 50, 60
*ELEMENT, TYPE = CPE4R,
  ELSET="argile é"
3, 10, 20,
   50, 40
*Elset, elset=all, generate
3, 5, 1
*End Part
*Assembly, name=site
*Instance, name=ground-1, part=GROUND
*End Instance
*Elset, elset=_left_S4, internal, instance=ground-1
3,
*Surface, type=ELEMENT, name=left
_left_S4, S4
*End Assembly
"""

NASTRAN = """\
SOL 101
CEND
BEGIN BULK
$HMNAME PROP 1 "argile é"
GRID    10              0.0     0.0     0.0
GRID    20              10.-1   0.      0.
GRID*   30                              2.0000000000D+000.0             *A
*A      0.0
GRID,40,,0.0,+.1+1
GRID\t50\t\t1.0\t1.0
grid    60              .2+1    1.0     0.0     $ a comment
CQUAD4  3       1       10      20      50      40
CTRIA3,4,2,20,30,60
CTRIA3  5       2       20      50      60
SPC1    7       12      10
        40
ENDDATA
"""

MEDIT = """\
MeshVersionFormatted 2
# a comment é
Dimension 2
Vertices
6
0.0 0.0 0
1.0 0.0 0
2.0 0.0 0
0.0 1.0 0
1.0 1.0 0
2.0 1.0 0
Edges 1
1 4 5
Corners 1
1
Quadrilaterals
1
1 2 5 4 1
Triangles
2
2 3 6 2
2 5 6 2
End
"""

VTK = """\
# vtk DataFile Version 3.0
ground é
ASCII
DATASET UNSTRUCTURED_GRID
POINTS 6 float
0.0 0.0 0.0 1.0 0.0 0.0 2.0 0.0 0.0
0.0 1.0 0.0 1.0 1.0 0.0 2.0 1.0 0.0
METADATA
INFORMATION 0

CELLS 4 16
3 1 2 5
4 0 1 3 4
2 0 3
3 1 4 5
CELL_TYPES 4
5 8 3 7
CELL_DATA 4
SCALARS mat_id int 1
LOOKUP_TABLE default
2 1 5 2
"""

_PIECE = """\
<Piece NumberOfPoints="4" NumberOfCells="{count}">
<Points><DataArray type="Float64" NumberOfComponents="3" format="ascii">
{x}.0 0.0 0.0 {right}.0 0.0 0.0 {right}.0 1.0 0.0 {x}.0 1.0 0.0
</DataArray></Points>
<Cells>
<DataArray type="Int32" Name="connectivity" format="ascii">{nodes}</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">{offsets}</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">{types}</DataArray>
</Cells>
<CellData><DataArray type="Int32" Name="matériau" format="ascii">{tags}</DataArray></CellData>
</Piece>
"""
VTU = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VTKFile type="UnstructuredGrid" version="2.2">\n<UnstructuredGrid>\n'
    + _PIECE.format(count=1, x=0, right=1, nodes="0 1 2 3", offsets="4", types="9", tags="1")
    + _PIECE.format(
        count=2, x=1, right=2, nodes="0 1 2 0 2 3", offsets="3 6", types="5 5", tags="2 2"
    )
    + "</UnstructuredGrid>\n</VTKFile>\n"
)

XDMF = """\
<Xdmf Version="3.0"><Domain>
<Grid Name="é">
<Topology TopologyType="Mixed">
<DataItem Dimensions="13" NumberType="Int">4 1 2 5 5 0 1 4 3 4 1 4 5</DataItem></Topology>
<Geometry GeometryType="XY">\
<DataItem Dimensions="6 2">0.0 0.0 1.0 0 2 0 0 1 1 1 2 1</DataItem></Geometry>
<Attribute Name="region" Center="Cell">\
<DataItem Dimensions="3" NumberType="Int">2 1 2</DataItem></Attribute>
</Grid>
<Grid Name="facets">
<Topology TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="1 2" NumberType="Int">0 3</DataItem></Topology>
<Attribute Name="facet_tags" Center="Cell">\
<DataItem Dimensions="1" NumberType="Int">5</DataItem></Attribute>
</Grid>
</Domain></Xdmf>
"""

NETGEN = """# the same cells
mesh3d
dimension
2
facedescriptors
2
1 0 0 1 1
2 0 0 2 1
surfaceelementsuv
3
2 1 0 0 4 1 2 5 4 0 0 1 0 1 1 0 1
3 1 0 0 3 2 3 6 0 0 1 0 1 1
3 1 0 0 3 2 6 5 0 0 1 1 0 1
edgesegmentsgi3
2
1 4 -1 -1 0 1 4
3 6 -1 -1 0 1 1
points
6
0.0 0.0 0.0
1.0 0.0 0.0
2.0 0.0 0.0
0.0 1.0 0.0
1.0 1.0 0.0
2.0 1.0 0.0
materials
2
1 argile é
2 sand
bcnames
2
2 default
5 left
endmesh
"""

KRATOS = """Begin Properties 1
End Properties
Begin Nodes
10 0.0 0.0 0.0
20 1.0 0.0 0.0
30 2.0 0.0 0.0
40 0.0 1.0 0.0
50 1.0 1.0 0.0
60 2.0 1.0 0.0
End Nodes
Begin Elements SmallDisplacementElement2D4N // the clay
1 1 10 20 50 40
End Elements
Begin Elements SmallDisplacementElement2D3N
2 2 20 30 60
3 2 20 60 50
End Elements
Begin Conditions LineLoadCondition2D2N
1 0 40 10
End Conditions
Begin SubModelPart left
  Begin SubModelPartNodes
  10
  40
  End SubModelPartNodes
  Begin SubModelPartConditions
  1
  End SubModelPartConditions
End SubModelPart
"""

SAMPLES = {
    "2.msh": GMSH2,
    "4.msh": GMSH4,
    "a.inp": ABAQUS,
    "a.bdf": NASTRAN,
    "a.mesh": MEDIT,
    "a.vtk": VTK,
}
SAMPLES |= {"a.vtu": VTU, "a.xdmf": XDMF, "a.vol": NETGEN, "a.mdpa": KRATOS}


def read(folder, name, content):
    """The mesh in a file with this content."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_mesh(path)


def refusal(folder, name, content):
    """The message for a file that must be refused."""
    with pytest.raises(InputError) as caught:
        read(folder, name, content)
    assert caught.value.file
    return caught.value.message


def middles(mesh, on):
    """The middles of a group's facets, sorted."""
    parts = mesh.facet_blocks(mesh.select_facets(on))
    return sorted(
        row
        for part in parts
        for row in mesh.points[part.block.corners].mean(axis=1).round(9).tolist()
    )

import base64
import zlib

import numpy as np
import pytest
from mesh.mesh_files import read


@pytest.mark.parametrize("encoding", ["raw", "base64"])
@pytest.mark.parametrize("compressed", [False, True])
def test_appended_data_as_paraview_writes_it(tmp_path, encoding, compressed):
    arrays = {
        "points": np.eye(3, k=-1),
        "connectivity": np.arange(3),
        "offsets": np.array([3]),
        "types": np.array([5]),
    }
    tags, appended = [], b""
    for name, array in arrays.items():
        tags.append(
            f'<DataArray type="{array.dtype.name.title()}" Name="{name}" '
            f'format="appended" offset=" {len(appended)}"/>'
        )
        body = zlib.compress(array.tobytes()) if compressed else array.tobytes()
        head = np.array([1, 32768, array.nbytes] * compressed + [len(body)], "<u8").tobytes()
        appended += (
            head + body if encoding == "raw" else base64.b64encode(head) + base64.b64encode(body)
        )
    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    text = (
        f'<VTKFile type="UnstructuredGrid" header_type="UInt64" {compressor}><UnstructuredGrid>'
        f'<Piece NumberOfPoints="3" NumberOfCells="1"><Points>{tags[0]}</Points>'
        f"<Cells>{''.join(tags[1:])}</Cells>"
        f'</Piece></UnstructuredGrid><AppendedData encoding="{encoding}">\n _'
    )
    assert read(
        tmp_path, "a.vtu", text.encode() + appended + b"\n</AppendedData></VTKFile>"
    ).measures == [0.5]

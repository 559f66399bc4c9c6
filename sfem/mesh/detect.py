"""Detecting the format of a mesh file, and whether the file is cut off."""

import codecs
import re
from pathlib import Path

from sfem.basics.errors import InputError
from sfem.basics.files import decode
from sfem.mesh.formats.hdf5 import SIGNATURE
from sfem.mesh.formats.through_meshio import meshio_format

_HEAD_BYTES = 100_000
# For each format, a pattern that the start of its files matches.
_SIGNATURES = {
    "gmsh": r"^[ \t]*\$MeshFormat",
    "vtk": r"\A\s*# *vtk DataFile",
    "vtu": r"<VTKFile",
    "xdmf": r"<Xdmf",
    "medit": r"^[ \t]*MeshVersionFormatted",
    "abaqus": r"^[ \t]*\*(node|heading|part|include)[ \t]*(,|$)",
    "nastran": r"^(GRID\*?[ \t]*[, \t][ \t]*\d|[ \t]*BEGIN[ \t]+BULK|CEND\b)",
    "netgen": r"^[ \t]*mesh3d[ \t]*$",
    "mdpa": r"^[ \t]*Begin[ \t]+(ModelPartData|Properties|Nodes)\b",
    "flac3d": r"^[ \t]*G(RIDPOINT)?[ \t,]+\d+([ \t,]+[-+.\d][-+.\de]*){2,}[ \t,]*$",
    "avsucd": r"\A(#.*\n)*\s*(\d+[ \t]+){4}\d+[ \t]*\n\s*\d+([ \t]+[-+.\d][-+.\de]*){3}[ \t]*$",
    "su2": r"^NDIME *=",
    "dolfin-xml": r"<dolfin\b",
}
_UNSUPPORTED = {
    r"\A\s*\$NOD\b": "Gmsh's format 1 is not supported; save the mesh as version 4.1 or 2.2",
    r"\AMFEM ": "MFEM's format is not supported; save the mesh as VTK or Gmsh",
    r"\Aversion https://git-lfs": (
        "this is a Git LFS pointer, not the mesh itself; run git lfs pull"
    ),
}
_FORMATS = (
    "Gmsh, Abaqus, Nastran, Exodus, FLAC3D, Kratos, Netgen, Medit, VTK, XDMF, MED "
    "and others of meshio"
)
_SUFFIXES = {".rmed": "med", ".ucd": "avsucd", ".gen": "exodus", ".g": "exodus", ".exii": "exodus"}
# How a complete file ends. Text in any other format at least ends its last line.
_ENDINGS = {
    "gmsh": r"\$End(?!(MeshFormat|Nodes)\s*\Z)(Elements|\w+\n)\s*\Z",
    "vtu": r"</VTKFile>",
    "xdmf": r"</Xdmf>",
    "medit": r"\bEnd\b|\n\s*\Z",
    "nastran": r"ENDDATA|\n\s*\Z",
    "netgen": "",
    "mdpa": r"End +(Nodes|Elements|Conditions|Geometries|SubModelPart|\w+Data|Mesh)\s*\Z|\n\s*\Z",
    "abaqus": r"\*END +\w+\s*\Z|[^,\s][ \t]*\n\s*\Z",
}


def format_of(data: bytes, path: Path) -> str:
    """Return meshio's name for a file's format, from its content or else from its suffix."""
    is_hdf5 = data.startswith(SIGNATURE)
    if re.match(rb"CDF[\x01\x02\x05]", data) or (is_hdf5 and b"num_el_blk" in data):
        return "exodus"
    if is_hdf5 and b"ENS_MAA" in data:
        return "med"
    head = decode(data[:_HEAD_BYTES].removeprefix(codecs.BOM_UTF8))
    if len(data) <= _HEAD_BYTES and not head.strip():
        raise InputError("the file is empty")
    refusals = [message for pattern, message in _UNSUPPORTED.items() if re.search(pattern, head)]
    if refusals:
        raise InputError(refusals[0])
    for kind, pattern in _SIGNATURES.items():
        if re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
            return kind
    suffix = path.suffix.lower()
    if suffix == ".msh" and not head.lstrip().startswith("("):
        raise InputError(
            "it does not begin with $MeshFormat, as a Gmsh file does; is it of another format?"
        )
    found = _SUFFIXES.get(suffix) or meshio_format(path)
    if found:
        return found
    raise InputError(f"this is no mesh in a known format; sfem reads {_FORMATS}")


def ends_too_soon(data: bytes, kind: str) -> bool:
    """True if a file that could not be read lacks the ending of the format `kind`.

    It is False for a binary format that has no known ending.
    """
    is_text = "\0" not in decode(data[:_HEAD_BYTES])
    if kind not in _ENDINGS and (not is_text or kind in ("exodus", "med")):
        return False
    tail = decode(data) if is_text else data[-1000:].decode("latin-1")
    return not re.search(_ENDINGS.get(kind, r"\n\s*\Z"), tail[-1000:], re.IGNORECASE)

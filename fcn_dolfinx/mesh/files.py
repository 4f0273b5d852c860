"""Mesh files: Gmsh's with its own library, XDMF and Abaqus by us, and the others with meshio."""

import codecs
import io
import pickle
import re
import subprocess
import sys
import tempfile
from contextlib import redirect_stderr
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..errors import ProblemError
from ..model.datafiles.cells import decoded
from .decks import plain_nastran, read_abaqus
from .locating import in_simplices
from .mesh_data import CORNERS, Block, MeshData, dimension, faces_of, lattice, place, split, tidy
from .xdmf import read_xdmf, shape_named, tags_among, vtk_blocks

_GMSH_HEADER = re.compile(
    rb"\s*(?:\$Comments\s.*?\$EndComments\s+)?(\$MeshFormat\s+(\d\.?\d?) +([01]))", re.S
)
_MESHIO = {".vtu": "vtu", ".vtk": "vtk", ".mesh": "medit", ".meshb": "medit"}
_MESHIO |= {".bdf": "nastran", ".nas": "nastran"}
_TOUCHING = 1e-7  # A part of a cell.
_APART = "Nothing would flow between them. In Gmsh, join them by BooleanFragments."
_UNSAVED = "once there are groups, Gmsh saves only their elements."


def read_mesh(path: Path) -> MeshData:
    """Words after the file's name, as in crack.msh#unjoined, say which oddities are meant."""
    file = path.parent / re.sub(r"(#\w+)+$", "", path.name)
    try:
        status = file.stat()
        data, doubts = _read_once(file, status.st_ctime_ns, status.st_size)
        for word, doubt in doubts.items():
            if word not in path.name.split("#"):
                cure = f'If it is meant so, end its path in "{path.name}#{word}".'
                raise ProblemError(f"{doubt} {cure}")
        return data
    except ProblemError as error:
        fault = str(error)
    except OSError as error:
        fault = f"{error.strerror}. Its path counts from the problem file."
    except (ValueError, LookupError, TypeError, OverflowError, SyntaxError) as error:
        fault = f"it is damaged or cut off ({error}). Save or copy it again."
    raise ProblemError(f"Cannot read the mesh {file}: {fault}")


@lru_cache(maxsize=1)  # A fit solves on one mesh many times.
def _read_once(path: Path, *version: int) -> tuple[MeshData, dict[str, str]]:
    readers = {".msh": read_gmsh, ".xdmf": read_xdmf, ".xmf": read_xdmf, ".inp": read_abaqus}
    readers |= dict.fromkeys(_MESHIO, read_with_meshio)
    if not (read := readers.get(path.suffix.lower())):
        raise ProblemError(f"only {', '.join(readers)} files are read. Save it as one of these.")
    data = read(path)
    return data, {} if data.is_ours else _doubts_about(data)


def read_gmsh(path: Path) -> MeshData:
    content, version = _checked_gmsh(path.read_bytes())
    with tempfile.TemporaryDirectory() as folder:
        # Gmsh would run any script that lies beside the file, so it gets a lone copy.
        Path(folder, "mesh.msh").write_bytes(content)
        worker = [sys.executable, "-P", str(Path(__file__).with_name("gmsh_worker.py"))]
        run = subprocess.run([*worker, "mesh.msh", "out", version], capture_output=True, cwd=folder)
        if run.returncode:
            *_, reason = "it crashed", *run.stderr.decode(errors="replace").strip().splitlines()
            raise ProblemError(f"Gmsh could not read it ({reason}). Save it again from Gmsh.")
        found = pickle.loads(Path(folder, "out").read_bytes())
    points, blocks, names, links, drawn_dim, is_piece = found
    data = tidy(points, [_gmsh_block(*block) for block in blocks], names, links)
    return replace(data, drawn_dim=drawn_dim, is_piece=is_piece)


def _gmsh_block(name: str, degree: int, places: np.ndarray, nodes: np.ndarray, tag: int) -> Block:
    """Gmsh's reference cells differ from Basix's by an affine map."""
    shape, affine = shape_named(name), np.c_[places, np.ones(len(places))]
    matrix = np.linalg.pinv(affine[CORNERS[shape]]) @ lattice(shape, 1)
    return Block(shape, degree, affine @ matrix, nodes, tag)


def _checked_gmsh(content: bytes) -> tuple[bytes, str]:
    """The file as Gmsh likes it, and its version. Gmsh runs a file with no header as a script."""
    content = content.removeprefix(codecs.BOM_UTF8)
    header = _GMSH_HEADER.match(content)
    if not header:
        raise ProblemError("it does not start with $MeshFormat. Save it from Gmsh as a .msh file.")
    content = content[header.start(1) :]
    if b"$EndElements" not in content or not content.rsplit(None, 1)[-1].startswith(b"$End"):
        raise ProblemError("it is cut off, or holds no elements. Save or copy it again.")
    return decoded(content).encode() if header[3] == b"0" else content, header[2].decode()


def read_with_meshio(path: Path) -> MeshData:
    """Material numbers become tags."""
    import meshio

    meshio._mesh.topological_dimension |= {"wedge15": 3, "pyramid13": 3}  # Its table lacks them.
    suffix, content = path.suffix.lower(), path.read_bytes()
    if suffix == ".vtu" and content.count(b"</Piece>") > 1:  # meshio would keep only the last.
        raise ProblemError("it is in several pieces. Join them, as ParaView's Clean to Grid does.")
    if plain := {".mesh": _plain_medit, ".bdf": plain_nastran, ".nas": plain_nastran}.get(suffix):
        content = plain(decoded(content)).encode()
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as said:
        (source := Path(folder, f"mesh{suffix}")).write_bytes(content)
        try:
            mesh = getattr(meshio, _MESHIO[suffix]).read(str(source))
            if re.search(r"cannot handle|know Gmf\w+[PQ]\d", said.getvalue()):
                raise ValueError("it would leave out some kinds of cell")
        except Exception as error:  # Its parsers raise whatever a damaged file leads to.
            raise ProblemError(f"meshio failed with {error!r}. Save it as text or .msh.") from None
    tags = tags_among({name: np.concatenate(of) for name, of in mesh.cell_data.items() if of})
    blocks = []
    for part in mesh.cells:
        own, tags = np.split(tags, [len(part.data)])
        blocks += vtk_blocks(part.type.lower(), part.data.astype(np.int64), own)
    return tidy(mesh.points.astype(float), blocks, {})


def _plain_medit(text: str) -> str:
    """The file as meshio likes it. Version 1 would lose all but seven digits of a coordinate."""
    if not re.search(r"(?m)^\s*End\b", text):
        raise ProblemError("it is cut off, or not Medit's: there is no End. Save or copy it again.")
    text = re.sub(r"(?m)^\s*([A-Za-z]+)\s+(?=\d)", r"\1\n", re.sub("#.*", "", text))
    text = re.sub(r"Required\w+", "RequiredVertices", text)  # The only such list that it skips.
    return re.sub(r"(MeshVersionFormatted)\s+\d", r"\1 2", text)


def _doubts_about(data: MeshData) -> dict[str, str]:
    """The reasons to refuse a file, each by the word with which the user says that it is meant."""
    points, dim, doubts = data.points, dimension(data.cell_type), {}
    corners = data.cells[:, : len(CORNERS[data.cell_type])]
    faces, meeting = faces_of(data.cell_type, corners)
    if data.is_piece:
        cure = "Save the whole mesh in one file (Mesh.PartitionSplitMeshFiles = 0)."
        doubts["part"] = f"it holds only one part of a partitioned mesh. {cure}"
    if (dim, data.drawn_dim) == (2, 3) and any(group.tag for group in data.groups):
        doubts["surface"] = f"it holds only a solid's surface. Add a Physical Volume: {_UNSAVED}"
    if dim == 1 and (data.drawn_dim or _guessed_dim(points, corners, 1 in meeting)) > 1:
        doubts["lines"] = f"it seems to hold only an outline. Add a Physical Surface: {_UNSAVED}"

    # Neither a cell's middle nor a node of the boundary may lie in any cell but its own.
    parents, local = split(data.cell_type, corners, points)
    simplices = corners[parents[:, None], local]
    cells, nodes = _some(parents), _some(faces[meeting == 1])
    middles = points[corners[cells]].mean(axis=1)
    point, simplex, _ = in_simplices(points, simplices, middles, _TOUCHING, _TOUCHING)
    covered = middles[point[parents[simplex] != cells[point]]]
    point, simplex, weights = in_simplices(points, simplices, points[nodes], _TOUCHING, _TOUCHING)
    is_foreign = (corners[parents[simplex]] != nodes[point, None]).all(axis=1)
    is_deep = (weights.min(axis=1) > _TOUCHING) & (dim == points.shape[1])
    covered = [*covered, *points[nodes[point[is_foreign & is_deep]]]]
    rounded = np.rint((points - points[0]) / np.ptp(points, axis=0).max() * 1e10).astype(int)
    if covered:
        doubts["overlapping"] = f"its parts overlap, as at {place(covered[0])}. {_APART}"
    elif twins := len(points) - len(np.unique(rounded, axis=0)):
        doubts["unjoined"] = f"{twins} nodes of its parts lie on top of others. {_APART}"
    elif is_foreign.any():
        where = place(points[nodes[point[is_foreign][0]]])
        doubts["unjoined"] = f"its parts touch but share no nodes at {where}. {_APART}"
    return doubts


def _guessed_dim(points: np.ndarray, lines: np.ndarray, has_ends: bool) -> int:
    """Lines that have no end, or are in several pieces, outline what their points span."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(lines)), tuple(lines.T)), (len(points),) * 2)
    pieces = np.unique(csgraph.connected_components(links)[1][lines])
    return 1 if has_ends and len(pieces) == 1 else points.shape[1]


def _some(numbers: np.ndarray) -> np.ndarray:
    numbers = np.unique(numbers)
    return numbers[:: len(numbers) // 10_000 + 1]  # An even sample of a large mesh.

"""One small fleet, and the means to write it as MATLAB and NumPy do."""

import io
import struct
import zlib
from unittest import mock

import h5py
import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matio.subsystem import MatSubsystem
from matio.utils.matclass import MatlabOpaque, MatlabOpaqueArray

import bisimlqr as bl
from bisimlqr.files.fleets.task_files import load

# No matrix is symmetric and no two are alike, so a wrong axis cannot pass.
A = np.array([[[1, 2], [0, 1]], [[1, 3], [0, 2]], [[0, 4], [1, 3]]], dtype=float)
B = np.array([[[0], [1]], [[1], [2]], [[5], [3]]], dtype=float)
NAMES = ["empty", "half", "full"]

TOML = """\
description = "Three payloads"
Q = [10, 1]
R = 0.1

[[tasks]]
name = "empty"
A = [[1, 2], [0, 1]]
B = [0, 1]

[[tasks]]
name = "half"
A = [[1, 3], [0, 2]]
B = [1, 2]

[[tasks]]
name = "full"
A = [[0, 4], [1, 3]]
B = [5, 3]
"""
CSV = "name,length,mass,q,r\nshort,0.5,0.25,1,0.1\nlöng,1,0.5,2,0.2\n"


def fleet(A=A, B=B, Q=1, R=1, names=(None,) * 3, **more):
    return bl.TaskSet(
        bl.Task(a, b, Q, R, name=name, **more) for a, b, name in zip(A, B, names, strict=False)
    )


CLEAN = fleet(Q=[10, 1], R=0.1, names=NAMES)


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, error=bl.FileFormatError, reader=load, **options):
    """The message with which a file is refused, which must name the file once."""
    with pytest.raises(error) as caught:
        reader(path, **options)
    assert str(caught.value).count(str(path)) == 1
    return str(caught.value)


def pages(stack):
    return np.moveaxis(stack, 0, -1)


def cells(items):
    array = np.empty((1, len(items)), dtype=object)
    for place, item in enumerate(items):
        array[0, place] = item
    return array


def structs(**fields):
    array = np.empty((1, len(fields[next(iter(fields))])), [(name, object) for name in fields])
    for name, values in fields.items():
        array[name] = cells(values)
    return array


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def mat(compress=False, **variables):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, do_compression=compress)
    return buffer.getvalue()


def element(kind, data, order="<"):
    """For the parts of a MAT file that SciPy does not write."""
    return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, flags, shape, *parts, order="<"):
    head = [(6, struct.pack(f"{order}II", flags, 0))]
    if shape:
        head.append((5, struct.pack(f"{order}{len(shape)}i", *shape)))
    content = [element(*pair, order) for pair in (*head, (1, name.encode()))]
    return element(14, b"".join([*content, *parts]), order)


def strings(*words):
    return np.array(words, dtype=np.dtypes.StringDType()).reshape(-1, 1)


def ss(A, B, Ts=0.0, E=None, states=(), inputs=(), name="", C=None, D=None, more=(), **delays):
    """An ss object with the properties that MATLAB saves; stacks of A and B make an array."""

    def data(a, b):
        n, m = b.shape
        c = np.eye(n) if C is None else np.array(C, float)
        delay = {
            "Input": np.zeros((m, 1)),
            "Output": np.zeros((n, 1)),
            "Internal": np.zeros((0, 1)),
        }
        delay |= {key: np.array(value, float).reshape(-1, 1) for key, value in delays.items()}
        properties = {
            "a": a,
            "b": b,
            "c": c,
            "d": np.zeros((len(c), m)) if D is None else np.array(D, float),
            "e": np.zeros((0, 0)) if E is None else np.array(E, float),
            "Ts": np.array([[Ts]], float),
            "StateName": strings(*states or [""] * n),
            "Delay": structs(**{key: [value] for key, value in delay.items()}),
        }
        return MatlabOpaque(properties, "ltipack.ssdata")

    A, B = np.array(A, float), np.array(B, float)
    models = np.empty(A.shape[:-2], object)
    for place in np.ndindex(models.shape):
        models[place] = data(A[place], B[place])
    if models.ndim:
        models = MatlabOpaqueArray(models.reshape(len(models), -1), "ltipack.ssdata")
    properties = {"Data_": models if models.ndim else models.item(), "Name_": np.array([name])}
    properties |= dict(more)
    return MatlabOpaque(properties | {"InputName_": strings(*inputs or [""] * B.shape[-1])}, "ss")


def with_objects(path, version="v7", **variables):
    """SciPy cannot write objects."""
    plain = {key: np.atleast_2d(v) if isinstance(v, float) else v for key, v in variables.items()}
    usual = MatSubsystem.serialize_nested_props

    def serialize(self, value):  # mat-io takes an array of objects in a property for a cell array
        write = type(self).set_object_metadata if isinstance(value, MatlabOpaqueArray) else usual
        return write(self, value)

    with mock.patch.object(MatSubsystem, "serialize_nested_props", serialize):
        matio.save_to_mat(str(path), plain, version=version)
    return path


def compressed(content):
    packed = zlib.compress(content)
    return struct.pack("<II", 15, len(packed)) + packed


def mat_of(*variables, version=b"\0\1IM"):
    return b"MATLAB".ljust(124) + version + b"".join(variables)


def mat73(edit=None, **variables):
    """The same variables as `mat` takes, laid out as by MATLAB's save -v7.3."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        hidden = file.create_group("#refs#")

        def references(group, name, items):
            links = [put(hidden, f"{name}{len(hidden)}", item).ref for item in items.flat]
            data = np.array(links, dtype=h5py.ref_dtype).reshape(items.shape).T
            return group.create_dataset(name, data=data)

        def put(group, name, value):
            if isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                for field, item in value.items():
                    put(node, field, item)
            elif scipy.sparse.issparse(value):
                node, kind = group.create_group(name), "double"
                node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                node["jc"] = value.indptr.astype("u8")
                if value.nnz:
                    node["ir"], node["data"] = value.indices.astype("u8"), value.data
            elif isinstance(value, str):
                codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
                node, kind = group.create_dataset(name, data=codes[:, None]), "char"
                node.attrs["MATLAB_int_decode"] = np.int32(2)
            elif (value := np.atleast_2d(value)).dtype.names:
                node, kind = group.create_group(name), "struct"
                for field in value.dtype.names:
                    references(node, field, value[field])
            elif value.dtype == object:
                node, kind = references(group, name, value), "cell"
            elif value.size == 0:
                node, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
                node.attrs["MATLAB_empty"] = np.uint8(1)
            else:
                if value.dtype.kind == "c":
                    value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
                node, kind = group.create_dataset(name, data=value.T, compression="gzip"), "double"
            node.attrs["MATLAB_class"] = np.bytes_(kind)
            return node

        for name, value in variables.items():
            put(file, name, value)
        if edit:
            edit(file)
    return mat_of(version=b"\0\2IM") + buffer.getvalue()[128:]

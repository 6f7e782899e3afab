"""Makes traced graphs small: their weights stay in the model's file, and their tables go into one that they share."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence

import onnx
import onnx_ir as ir
from onnx_ir.passes import common
from onnxscript.optimizer import fold_constants

from lilac_codec.models.registry import WEIGHTS

TABLES = "tables.bin"
_INLINE_ELEMENTS = 64  # shapes and indices must stay in the graph, where shape inference reads them
_ALIGNMENT = 64  # bytes


class Packer:
    def __init__(self, weights: bytes) -> None:
        """`weights` is the model's file."""
        start = 8 + int.from_bytes(weights[:8], "little")
        header = json.loads(weights[8:start])
        del header["__metadata__"]
        self._weights = {name: (start + entry["data_offsets"][0], entry["shape"]) for name, entry in header.items()}
        self._offsets: dict[bytes, int] = {}
        self.tables = bytearray()

    def pack(self, traced: onnx.ModelProto) -> onnx.ModelProto:
        model = ir.from_proto(traced)
        graph = model.graph
        # The weights are still inputs, so nothing that is made of them is folded into the file.
        fold_constants(
            model,
            onnx_shape_inference=True,
            output_size_limit=_INLINE_ELEMENTS,
            should_fold=lambda node: node.op_type == "ConstantOfShape" or None,  # it is left alone by default
        )
        ir.passes.Sequential(
            common.RemoveUnusedNodesPass(),
            common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
            common.DeduplicateHashedInitializersPass(),
            common.CommonSubexpressionEliminationPass(),
            common.ClearMetadataAndDocStringPass(),
        )(model)
        for value in graph.initializers.values():
            assert value.const_value is not None
            if value.const_value.size > _INLINE_ELEMENTS:
                _point(value, TABLES, self._table(value.const_value.tobytes()), value.const_value.shape.numpy())
        for value in list(graph.inputs):
            if value.name in self._weights or not value.uses():
                graph.inputs.remove(value)
            if value.name in self._weights and value.uses():
                offset, shape = self._weights[value.name]
                _point(value, WEIGHTS, offset, shape)
                graph.register_initializer(value)
        self._shorten_names(graph)
        model.producer_name, model.producer_version = "lilac-codec", None
        packed = ir.to_proto(model)
        del packed.graph.value_info[:]
        return packed

    def _table(self, data: bytes) -> int:
        if data not in self._offsets:
            self._offsets[data] = len(self.tables)
            self.tables += data + bytes(-len(data) % _ALIGNMENT)
        return self._offsets[data]

    def _shorten_names(self, graph: ir.Graph) -> None:
        constants = [value for name, value in graph.initializers.items() if name not in self._weights]
        results = [value for node in graph for value in node.outputs if not value.is_graph_output()]
        for index, value in enumerate([*constants, *results]):
            value.name = f"v{index}"
        for index, node in enumerate(graph):
            node.name = f"n{index}"


def _point(value: ir.Value, file: str, offset: int, shape: Sequence[int]) -> None:
    assert value.dtype is not None
    assert value.name
    length = int(value.dtype.itemsize) * math.prod(shape)
    value.const_value = ir.ExternalTensor(file, offset, length, value.dtype, shape=ir.Shape(shape), name=value.name)

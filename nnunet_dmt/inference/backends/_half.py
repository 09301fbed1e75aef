"""A network's graph, rewritten for half precision on a GPU. Bundles keep the plain one."""

from collections import Counter

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnxruntime.transformers.float16 import convert_float_to_float16

_NORM = "InstanceNormalization"
_SHAPES = {"half/rows": [0, 0, -1], "half/one_sample": [1, -1, 0]}  # 0 keeps a size.


def make_half(model: onnx.ModelProto) -> None:
    """In place. The input and the output stay in float32."""
    _drop_biases_before_norms(model.graph)
    _norm_batches_as_one_sample(model.graph)
    _round_kernels(model.graph)
    model.CopyFrom(convert_float_to_float16(model, keep_io_types=True))


def _round_kernels(graph: onnx.GraphProto) -> None:
    """The converter would take seconds over them."""
    kernels = {node.input[1] for node in graph.node if node.op_type in ("Conv", "ConvTranspose")}
    for tensor in graph.initializer:
        if tensor.name in kernels:
            with np.errstate(over="ignore"):  # The check on noise finds the infinities.
                rounded = numpy_helper.to_array(tensor).astype(np.float16)
            tensor.CopyFrom(numpy_helper.from_array(rounded, tensor.name))


def _drop_biases_before_norms(graph: onnx.GraphProto) -> None:
    """The norm would take them off again, and adding them is a tenth of a pass."""
    readers = Counter(name for node in graph.node for name in node.input)
    readers.update(output.name for output in graph.output)
    normed = {node.input[0] for node in graph.node if node.op_type == _NORM}
    for node in graph.node:
        if node.op_type == "Conv" and node.output[0] in normed and readers[node.output[0]] == 1:
            del node.input[2:]


def _norm_batches_as_one_sample(graph: onnx.GraphProto) -> None:
    """With the batch's channels side by side.

    For one sample onnxruntime has a single kernel, with statistics in float32. For several it
    makes more passes, and rounds the variance to half, where it may overflow.
    """
    nodes: list[onnx.NodeProto] = []

    def add(operator: str, *inputs: str, **attributes: int) -> str:
        nodes.append(helper.make_node(operator, inputs, [f"half/{len(nodes)}"], **attributes))
        nodes[-1].name = nodes[-1].output[0]
        return str(nodes[-1].name)

    for node in graph.node:
        if node.op_type != _NORM:
            nodes.append(node)
            continue
        features, *by_channel = node.input
        shape, samples = add("Shape", features), add("Shape", features, end=1)
        for target in _SHAPES:
            features = add("Reshape", features, target)
        features = add(_NORM, features, *(add("Tile", own, samples) for own in by_channel))
        nodes[-1].attribute.extend(node.attribute)
        add("Reshape", features, shape)
        nodes[-1].output[0] = node.output[0]
    del graph.node[:]
    graph.node.extend(nodes)
    graph.initializer.extend(
        numpy_helper.from_array(np.array(shape, np.int64), name) for name, shape in _SHAPES.items()
    )

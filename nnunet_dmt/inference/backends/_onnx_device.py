"""Arrays that stay with onnxruntime: each operation is a graph of one node, run by IO binding.

The code is the same for a GPU and for the CPU provider, on which the tests run it.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from onnx import TensorProto, helper

from nnunet_dmt._support.cuda import enter_gpu
from nnunet_dmt.inference.backends._device import Array, HostArray
from nnunet_dmt.inference.backends._onnx import INPUT, OUTPUT, import_onnxruntime
from nnunet_dmt.inference.backends._onnx_sessions import network_session, operator_session
from nnunet_dmt.inference.backends._runtime import Runtime

_BEFORE_THE_FIRST = np.iinfo(np.int32).min


def open_device(runtime: Runtime) -> "OnnxDevice":
    return OnnxDevice(runtime)


class OnnxDevice:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._place = ("cpu", 0) if runtime.gpu is None else ("cuda", runtime.gpu)
        self._operators: dict[tuple[object, ...], Any] = {}

    def load(self, file: Path, batch_shape: tuple[int, ...]) -> Callable[[Array], Array]:
        session = network_session(file, self._runtime, batch_shape)
        return lambda patches: self._run(session, {INPUT: patches})

    def release(self) -> None:
        """An arena shrinks only at the end of a run that asks for it."""
        options = import_onnxruntime().RunOptions()
        arena = "cpu:0" if self._runtime.gpu is None else f"gpu:{self._runtime.gpu}"
        options.add_run_config_entry("memory.enable_memory_arena_shrinkage", arena)
        one = self.upload(np.ones(1, np.float32))
        self._apply("Mul", one, one, options=options)

    def upload(self, array: HostArray) -> Array:
        enter_gpu(self._runtime.gpu)
        values = import_onnxruntime().OrtValue
        return values.ortvalue_from_numpy(np.ascontiguousarray(array), *self._place)

    def download(self, array: Array) -> HostArray:
        enter_gpu(self._runtime.gpu)
        on_host: HostArray = array.numpy()
        return on_host

    def cut(self, array: Array, axis: int, start: int, stop: int) -> Array:
        return self._apply("Slice", array, [start], [stop], [axis], [1])

    def flip(self, array: Array, axes: Sequence[int]) -> Array:
        backwards = [-1] * len(axes)
        ends = [_BEFORE_THE_FIRST] * len(axes)
        return self._apply("Slice", array, backwards, ends, list(axes), backwards)

    def multiply(self, array: Array, factors: Array) -> Array:
        return self._apply("Mul", array, factors)

    def add(self, array: Array, other: Array) -> Array:
        if any(missing := np.subtract(array.shape(), other.shape()).tolist()):
            other = self._apply("Pad", other, [0] * len(missing) + missing)
        return self._apply("Add", array, other)

    def cast(self, array: Array, dtype: DTypeLike) -> Array:
        return self._apply("Cast", array, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def highest(self, array: Array) -> tuple[HostArray, NDArray[np.int64]]:
        values = self.download(self._apply("ReduceMax", array, axes=(1,)))
        return values, self._apply("ArgMax", array, axis=1).numpy()

    def _apply(self, operator: str, *inputs: Any, options: Any = None, **attributes: Any) -> Array:
        """Lists are integers, which every provider reads on the host."""
        types = [TensorProto.INT64 if isinstance(x, list) else x.element_type() for x in inputs]
        names = [f"input{number}" for number in range(len(inputs))]
        key = (operator, *types, *attributes.values())
        if key not in self._operators:
            result = TensorProto.INT64 if operator == "ArgMax" else attributes.get("to", types[0])
            graph = helper.make_graph(
                [helper.make_node(operator, names, [OUTPUT], **attributes)],
                operator,
                [
                    helper.make_tensor_value_info(*typed, None)
                    for typed in zip(names, types, strict=True)
                ],
                [helper.make_tensor_value_info(OUTPUT, result, None)],
            )
            self._operators[key] = operator_session(graph, self._runtime)
        return self._run(self._operators[key], dict(zip(names, inputs, strict=True)), options)

    def _run(self, session: Any, inputs: dict[str, Any], options: Any = None) -> Array:
        enter_gpu(self._runtime.gpu)
        binding = session.io_binding()
        for name, value in inputs.items():
            if isinstance(value, list):
                binding.bind_cpu_input(name, np.array(value, np.int64))
            else:
                binding.bind_ortvalue_input(name, value)
        binding.bind_output(OUTPUT, *self._place)
        session.run_with_iobinding(binding, options)
        binding.clear_binding_inputs()  # The result keeps the binding alive, and it would them.
        return binding.get_outputs()[0]

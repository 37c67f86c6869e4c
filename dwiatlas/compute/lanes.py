"""Short float32 vectors as Numba values.

LLVM does not vectorise loops as short as a voxel's channels, so kernels say it outright. A value
from `load8` holds eight floats and takes + - * / with its like or with a scalar. LLVM maps it to
whatever vector registers the processor has. Offsets count elements of a C-ordered array, unchecked.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float32x{width}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(_FLOAT, kind.width))


def _is_dense(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), ir.VectorType(_FLOAT, width).as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _LanesType):
        return value
    empty = ir.Constant(ir.VectorType(_FLOAT, width), ir.Undefined)
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, width), None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    prototype = ir.FunctionType(vector, [vector] * len(values))
    function = cgutils.get_or_insert_function(
        builder.module, prototype, f"{name}.v{vector.count}f32"
    )
    return builder.call(function, values)


def _loader(width: int) -> Any:
    def load(_typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, width), align=4)

        return (_LanesType(width)(array, offset), generate) if _is_dense(array) else None

    return intrinsic(load)


def _filler(width: int) -> Any:
    def fill(_typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _spread(context, builder, args[0], value, width)

        return _LanesType(width)(value), generate

    return intrinsic(fill)


load3, load8, load32 = _loader(3), _loader(8), _loader(32)
fill3, fill8, fill32 = _filler(3), _filler(8), _filler(32)


@intrinsic
def store(_typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value.width), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, value), generate) if _is_dense(array) else None


@intrinsic
def lane(_typing: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], args[1])

    return types.float32(value, index), generate


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        prototype = ir.FunctionType(_FLOAT, [_FLOAT, args[0].type])
        name = f"llvm.vector.reduce.fadd.v{value.width}f32"
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, [_FLOAT(-0.0), args[0]], fastmath=("reassoc",))

    return types.float32(value), generate


@intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt", args[0])

    return value(value), generate


@intrinsic
def away_from_zero(_typing: Any, value: Any, least: Any) -> Any:
    """`value` with its sign kept and its size at least `least`: safe to divide by."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floor = _spread(context, builder, args[1], least, value.width)
        size = _call(builder, "llvm.fabs", args[0])
        size = builder.select(builder.fcmp_ordered(">", size, floor), size, floor)
        return _call(builder, "llvm.copysign", size, args[0])

    return value(value, least), generate


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def typing(_context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            vectors = {kind for kind in (left, right) if isinstance(kind, _LanesType)}
            return vectors.pop() if len(vectors) == 1 else None

        return result

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = signature.return_type.width
        pairs = zip(args, signature.args, strict=True)
        left, right = (_spread(context, builder, value, kind, width) for value, kind in pairs)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typing)
        lower_builtin(operation, _LanesType, _LanesType)(generate)
        lower_builtin(operation, _LanesType, types.Number)(generate)
        lower_builtin(operation, types.Number, _LanesType)(generate)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")

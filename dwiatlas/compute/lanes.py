"""Short vectors of floats as Numba values.

LLVM does not vectorise loops as short as a voxel's channels, so kernels say it outright. A value
from `load8` holds eight floats and takes + - * / with its like or with a scalar. LLVM maps it to
whatever vector registers the processor has. Offsets count elements of a C-ordered array, unchecked.
All are float32, but for `load_doubles` and `fill_doubles`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any

DOUBLES = 16

_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, width: int, element: Any = types.float32) -> None:
        self.width, self.element = width, element
        super().__init__(name=f"{element}x{width}")

    @property
    def vector(self) -> Any:
        single = self.element == types.float32
        return ir.VectorType(ir.FloatType() if single else ir.DoubleType(), self.width)

    def fits(self, array: Any) -> bool:
        is_dense = isinstance(array, types.Array) and array.layout == "C"
        return is_dense and array.dtype == self.element


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: _LanesType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), lanes.vector.as_pointer())


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _LanesType) -> Any:
    if isinstance(kind, _LanesType):
        return value
    empty = ir.Constant(lanes.vector, ir.Undefined)
    scalar = context.cast(builder, value, kind, lanes.element)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    zeros = ir.Constant(ir.VectorType(_INDEX, lanes.width), None)
    return builder.shuffle_vector(first, empty, zeros)


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    prototype = ir.FunctionType(vector, [vector] * len(values))
    function = cgutils.get_or_insert_function(
        builder.module, prototype, f"{name}.v{vector.count}f32"
    )
    return builder.call(function, values)


def _loader(lanes: _LanesType) -> Any:
    def load(_typing: Any, array: Any, offset: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=4)

        return (lanes(array, offset), generate) if lanes.fits(array) else None

    return intrinsic(load)


def _filler(lanes: _LanesType) -> Any:
    def fill(_typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _spread(context, builder, args[0], value, lanes)

        return lanes(value), generate

    return intrinsic(fill)


_KINDS = _LanesType(3), _LanesType(8), _LanesType(32), _LanesType(DOUBLES, types.float64)
load3, load8, load32, load_doubles = map(_loader, _KINDS)
fill3, fill8, fill32, fill_doubles = map(_filler, _KINDS)


@intrinsic
def store(_typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, value), generate) if value.fits(array) else None


@intrinsic
def lane(_typing: Any, value: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(args[0], args[1])

    return value.element(value, index), generate


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = value.vector.element
        prototype = ir.FunctionType(element, [element, value.vector])
        name = f"llvm.vector.reduce.fadd.v{value.width}f{value.element.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, [element(-0.0), args[0]], fastmath=("reassoc",))

    return value.element(value), generate


@intrinsic
def leader(_typing: Any, value: Any) -> Any:
    """The highest float32 lane's bits, the last of them replaced by the lane's number.

    Positive floats sort as their bits do, so these sort as the values, but for near ties.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        integers = ir.VectorType(_INDEX, value.width)
        high = builder.and_(
            builder.bitcast(args[0], integers), ir.Constant(integers, [-value.width] * value.width)
        )
        tagged = builder.or_(high, ir.Constant(integers, list(range(value.width))))
        name = f"llvm.vector.reduce.smax.v{value.width}i32"
        prototype = ir.FunctionType(_INDEX, [integers])
        function = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(function, [tagged])

    return types.int32(value), generate


@intrinsic
def sqrt(_typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt", args[0])

    return value(value), generate


@intrinsic
def away_from_zero(_typing: Any, value: Any, least: Any) -> Any:
    """`value` with its sign kept and its size at least `least`: safe to divide by."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        floor = _spread(context, builder, args[1], least, value)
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
        lanes = signature.return_type
        pairs = zip(args, signature.args, strict=True)
        left, right = (_spread(context, builder, value, kind, lanes) for value, kind in pairs)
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

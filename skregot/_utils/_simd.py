"""Four numbers at a time, for kernels.

numba vectorises along a loop, but not across the few channels of one colour fetched from a
table. These do that. A quad is a tuple, which the compiler keeps in one register.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 4
# Callers leave out the first argument, which numba's own annotations do not show.
intrinsic: Any = extending.intrinsic


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems, 0)
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return builder.bitcast(builder.gep(view.data, [index]), vector.as_pointer())


def _to_vector(builder: Any, lanes: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(lanes[0].type, LANES), ir.Undefined)
    for lane, value in enumerate(lanes):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _unpack(builder: Any, quad: Any) -> Any:
    return _to_vector(builder, [builder.extract_value(quad, lane) for lane in range(LANES)])


def _pack(context: Any, builder: Any, quad_type: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES)]
    return context.make_tuple(builder, quad_type, lanes)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return ``array.flat[index : index + 4]`` of a contiguous array."""
    quad = types.UniTuple(array.dtype, LANES)

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = builder.load(_address(context, builder, array, *args), align=4)
        return _pack(context, builder, quad, vector)

    return quad(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, quad: Any) -> Any:
    """Set ``array.flat[index : index + 4]`` of a contiguous array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        builder.store(_unpack(builder, args[2]), address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, quad), build


@intrinsic
def scaled(_: Any, factor: Any, quad: Any) -> Any:
    """Return ``factor * quad``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        factors = _to_vector(builder, [args[0]] * LANES)
        product = builder.fmul(factors, _unpack(builder, args[1]), flags=["contract"])
        return _pack(context, builder, quad, product)

    return quad(quad.dtype, quad), build


def _lanewise(instruction: str) -> Any:
    def typed(_: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            vectors = (_unpack(builder, quad) for quad in args)
            result = getattr(builder, instruction)(*vectors, flags=["contract"])
            return _pack(context, builder, first, result)

        return first(first, first), build

    typed.__name__ = instruction
    return intrinsic(typed)


add, subtract, multiply = map(_lanewise, ("fadd", "fsub", "fmul"))


@intrinsic
def lane_sum(_: Any, quad: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = _unpack(builder, args[0])
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, mask))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return quad.dtype(quad), build


@intrinsic
def clamped(_: Any, quad: Any, limit: Any) -> Any:
    """Return the quad with each lane within ``-limit`` and ``limit``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = _unpack(builder, args[0])
        for test, bound in (("<", args[1]), (">", builder.fneg(args[1]))):
            bounds = _to_vector(builder, [bound] * LANES)
            vector = builder.select(builder.fcmp_ordered(test, vector, bounds), vector, bounds)
        return _pack(context, builder, quad, vector)

    return quad(quad, quad.dtype), build

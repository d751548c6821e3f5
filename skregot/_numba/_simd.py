"""SIMD vectors for kernels, and the aligned arrays that they are loaded from.

numba vectorises along a loop, but not across the few channels of one colour fetched from a table.
These vectors do. They can be added, subtracted and multiplied, and a number times a vector scales
it. A vector of four lanes is called a quad. Arrays are aligned to cache lines, since a vector
across two lines is twice as slow to load.
"""

import ctypes
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numpy.typing import DTypeLike, NDArray

LANES = 4
WIDE_LANES = 16
CACHE_LINE = 64  # bytes
# Callers leave out the first argument, which numba's own annotations do not show.
intrinsic: Any = extending.intrinsic
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, n_lanes: int) -> None:
        self.dtype = dtype
        self.n_lanes = n_lanes
        super().__init__(f"skregot vector of {n_lanes} {dtype}")


@extending.register_model(_Vector)
class _VectorModel(extending.models.PrimitiveModel):
    def __init__(self, models: Any, vector: _Vector) -> None:
        lane = models.lookup(vector.dtype).get_value_type()
        super().__init__(models, vector, ir.VectorType(lane, vector.n_lanes))


def _address(context: Any, builder: Any, array: Any, args: Any, n_lanes: int) -> Any:
    view = context.make_array(array)(context, builder, args[0])
    index = args[1]
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(n_lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems, 0)
    vector = ir.VectorType(context.get_data_type(array.dtype), n_lanes)
    return builder.bitcast(builder.gep(view.data, [index]), vector.as_pointer())


def _shuffled(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(order)), list(order))
    return builder.shuffle_vector(vector, vector, mask)


def _in_every_lane(builder: Any, number: Any, n_lanes: int) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, n_lanes), ir.Undefined)
    return _shuffled(builder, builder.insert_element(blank, number, _INDEX(0)), [0] * n_lanes)


def _lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _loader(n_lanes: int) -> Any:
    def load(_: Any, array: Any, index: Any) -> Any:
        """Return the lanes from ``array.flat[index]`` on, of a contiguous array."""

        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, array, args, n_lanes), align=4)

        return _Vector(array.dtype, n_lanes)(array, types.intp), build

    return intrinsic(load)


load = _loader(LANES)
load_wide = _loader(WIDE_LANES)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Set the lanes from ``array.flat[index]`` on, of a contiguous array."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args, vector.n_lanes), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), build


@intrinsic
def add_to(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """As `store`, but add to what is there."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = _address(context, builder, array, args, vector.n_lanes)
        total = builder.fadd(builder.load(address, align=4), args[2], flags=["contract"])
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, vector), build


@intrinsic
def in_first_lane(_: Any, number: Any) -> Any:
    """Return the quad (number, 0, 0, 0)."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        zeros = ir.Constant(ir.VectorType(args[0].type, LANES), None)
        return builder.insert_element(zeros, args[0], _INDEX(0))

    return _Vector(types.float64, LANES)(types.float64), build


@intrinsic
def lane_sum(_: Any, quad: Any) -> Any:
    """Return the sum of a quad's lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = args[0]
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            vector = builder.fadd(vector, _shuffled(builder, vector, order))
        return builder.extract_element(vector, _INDEX(0))

    return quad.dtype(quad), build


@intrinsic
def lesser(_: Any, first: Any, second: Any) -> Any:
    """Return the lesser of each two lanes, and the second where they cannot be compared."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return _lesser(builder, *args)

    return first(first, first), build


@intrinsic
def least_lane(_: Any, vector: Any) -> Any:
    """Return the least of a vector's lanes."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lanes = args[0]
        while half := lanes.type.count // 2:
            low, high = (_shuffled(builder, lanes, range(k, k + half)) for k in (0, half))
            lanes = _lesser(builder, low, high)
        return builder.extract_element(lanes, _INDEX(0))

    return vector.dtype(vector), build


@intrinsic
def lanes_over(_: Any, vector: Any, limit: Any) -> Any:
    """Return a bit for each lane that is over the limit, or is not a number."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        limits = _in_every_lane(builder, args[1], vector.n_lanes)
        over = builder.fcmp_unordered(">", args[0], limits)
        return builder.zext(builder.bitcast(over, ir.IntType(vector.n_lanes)), ir.IntType(64))

    return types.int64(vector, vector.dtype), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """Return the index of an integer's lowest set bit."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), build


@intrinsic
def clamped(_: Any, vector: Any, limit: Any) -> Any:
    """Return the vector with each lane within ``-limit`` and ``limit``."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        lanes = args[0]
        for test, bound in (("<", args[1]), (">", builder.fneg(args[1]))):
            bounds = _in_every_lane(builder, bound, vector.n_lanes)
            lanes = builder.select(builder.fcmp_ordered(test, lanes, bounds), lanes, bounds)
        return lanes

    return vector(vector, vector.dtype), build


@intrinsic
def tagged(_: Any, vector: Any, first: Any, mask: Any) -> Any:
    """Number the lanes from `first` on, in the bits of `mask`: the last digits of each double."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        firsts, masks = (_in_every_lane(builder, number, vector.n_lanes) for number in args[1:])
        tags = builder.add(firsts, ir.Constant(firsts.type, list(range(vector.n_lanes))))
        digits = builder.and_(builder.bitcast(args[0], masks.type), builder.not_(masks))
        return builder.bitcast(builder.or_(digits, builder.and_(tags, masks)), args[0].type)

    return vector(vector, types.int64, types.int64), build


@intrinsic
def bits_of(_: Any, number: Any) -> Any:
    """Return the bits of a float64 as an int64."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.int64(types.float64), build


def _overload_operator(operation: Any, instruction: str) -> None:
    """Make an operator work on two vectors, or on a number and a vector."""

    @extending.type_callable(operation)
    def result_type(_: Any) -> Any:
        def of_operands(first: Any, second: Any) -> Any:
            if isinstance(second, _Vector) and first in (second, second.dtype):
                return second
            return None

        return of_operands

    @extending.lower_builtin(operation, _Vector, _Vector)
    @extending.lower_builtin(operation, types.Float, _Vector)
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = args
        if first.type != second.type:
            first = _in_every_lane(builder, first, second.type.count)
        return getattr(builder, instruction)(first, second, flags=["contract"])


_overload_operator(operator.add, "fadd")
_overload_operator(operator.iadd, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.mul, "fmul")


def aligned(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """Return an uninitialised array that starts at a cache line."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # the quickest way to it
    return np.ndarray(shape, dtype, memory, -address % CACHE_LINE)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray:
    """Return an array of zeros that starts at a cache line."""
    zeros = aligned(shape, dtype)
    zeros.fill(0)
    return zeros


def aligned_rows(n_rows: int, length: int) -> NDArray:
    """Return empty rows of doubles that each start at a cache line."""
    return aligned((n_rows, length + -length % 8))[:, :length]

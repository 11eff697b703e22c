"""Vector instructions on a fixed number of lanes, for compiled loops over a flat array of either precision.

The loader's runs of streams, and the columns of a product, are too few for a compiler to vectorise well, so these say
it outright. LLVM turns them into whatever the processor has. They read all their lanes however many are wanted, so the
array needs that much margin.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES, FEW_LANES = 16, 8
_INDEX = ir.IntType(32)


class _Lanes:
    """Writes the instructions for one array."""

    def __init__(
        self, context: Any, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, width: int = LANES
    ) -> None:
        self._context, self._builder, self._number = context, builder, kind.dtype
        self._data = context.make_array(kind)(context, builder, array).data
        self.zero = ir.Constant(ir.VectorType(context.get_data_type(kind.dtype), width), None)

    def _address(self, start: ir.Value) -> ir.Value:
        return self._builder.bitcast(self._builder.gep(self._data, [start]), self.zero.type.as_pointer())

    def load(self, start: ir.Value) -> ir.Value:
        return self._builder.load(self._address(start), align=1)

    def store(self, values: ir.Value, start: ir.Value) -> None:
        self._builder.store(values, self._address(start), align=1)

    def _everywhere(self, value: ir.Value) -> ir.Value:
        none = ir.Constant(ir.VectorType(value.type, self.zero.type.count), None)
        first = self._builder.insert_element(none, value, _INDEX(0))
        return self._builder.shuffle_vector(first, none, ir.Constant(ir.VectorType(_INDEX, none.type.count), None))

    def scaled(self, start: ir.Value, weight: ir.Value) -> ir.Value:
        weights = self._everywhere(self._context.cast(self._builder, weight, types.float64, self._number))
        return self._builder.fmul(self.load(start), weights, flags=["contract"])

    def only(self, values: ir.Value, mask: ir.Value) -> ir.Value:
        """Zero in each lane whose bit of the mask is not set."""
        bits = self._builder.trunc(mask, ir.IntType(LANES))
        return self._builder.select(self._builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES)), values, self.zero)


@intrinsic
def clear(_: Any, array: Any, start: Any) -> Any:
    """Set the lanes from ``start`` to zero."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[ir.Value]) -> None:
        lanes = _Lanes(context, builder, array, arguments[0])
        lanes.store(lanes.zero, arguments[1])

    return types.void(array, types.int64), write


@intrinsic
def add_mix(_: Any, array: Any, to: Any, one: Any, weight: Any, two: Any, other_weight: Any, mask: Any) -> Any:
    """Add a weighted sum of the lanes from ``one`` and from ``two`` to those from ``to``, where the mask has a bit."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[ir.Value]) -> None:
        lanes = _Lanes(context, builder, array, arguments[0])
        mix = builder.fadd(lanes.scaled(*arguments[2:4]), lanes.scaled(*arguments[4:6]), flags=["contract"])
        lanes.store(builder.fadd(lanes.load(arguments[1]), lanes.only(mix, arguments[6])), arguments[1])

    position, number = types.int64, types.float64
    return types.void(array, position, position, number, position, number, position), write


@intrinsic
def add_two(_: Any, out: Any, to: Any, array: Any, one: Any, weight: Any, two: Any, other_weight: Any) -> Any:
    """As `add_mix`, from one array to another, on all of `FEW_LANES`."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[ir.Value]) -> None:
        target, lanes = (_Lanes(context, builder, kind, arguments[k], FEW_LANES) for kind, k in ((out, 0), (array, 2)))
        mix = builder.fadd(lanes.scaled(*arguments[3:5]), lanes.scaled(*arguments[5:7]), flags=["contract"])
        target.store(builder.fadd(target.load(arguments[1]), mix), arguments[1])

    position, number = types.int64, types.float64
    return types.void(out, position, array, position, number, position, number), write


@intrinsic
def total(_: Any, array: Any, start: Any, mask: Any) -> Any:
    """The sum of the lanes from ``start`` where the mask has a bit."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[ir.Value]) -> ir.Value:
        lanes = _Lanes(context, builder, array, arguments[0])
        values, width = lanes.only(lanes.load(arguments[1]), arguments[2]), LANES
        while width := width // 2:
            low, high = (ir.Constant(ir.VectorType(_INDEX, width), [*range(k, k + width)]) for k in (0, width))
            values = builder.fadd(*(builder.shuffle_vector(values, values, half) for half in (low, high)))
        return context.cast(builder, builder.extract_element(values, _INDEX(0)), array.dtype, types.float64)

    return types.float64(array, types.int64, types.int64), write

"""Eight numbers that kernels add and multiply as one.

The compiler vectorises simple loops, but not a recursion that must stay in registers. Lanes never mix, so an orbit's
result does not depend on which others it was computed beside.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .arrays import Array

LANES = 8


class Lanes(Protocol):
    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...


Vectors = tuple[Lanes, Lanes, Lanes]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    pass


_LANES: Any = _LanesType("Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)  # type: ignore[no-untyped-call]


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


def _define(operation: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if left == _LANES and right in (_LANES, types.float64) else None

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return getattr(builder, instruction)(values[0], _as_vector(builder, values[1]))

    type_callable(operation)(lambda _: typer)
    for right in (_LanesType, types.float64):
        lower_builtin(operation, _LanesType, right)(lower)  # type: ignore[no-untyped-call]


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [values[1]])


def _load(_: Any, table: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8)

    return _LANES(table, types.int64), lower


def _store(_: Any, table: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _row(context, builder, signature, values), align=8)

    return types.void(table, types.int64, _LANES), lower


def _broadcast(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda _, builder, __, values: _as_vector(builder, values[0])


def _sqrt(_: Any, value: Any) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), values)  # type: ignore[no-untyped-call]

    return _LANES(_LANES), lower


_intrinsic: Any = intrinsic
# A table is a contiguous array [row, lane].
load: Callable[[Array, int], Lanes] = _intrinsic(_load)
store: Callable[[Array, int, Lanes], None] = _intrinsic(_store)
broadcast: Callable[[float], Lanes] = _intrinsic(_broadcast)
sqrt: Callable[[Lanes], Lanes] = _intrinsic(_sqrt)

"""The Numba type for the SIMD vectors of `lanes.py`, and its arithmetic in LLVM."""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typeconv import Conversion

from torchdemand.core.jit import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Number) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Number) else None


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, value_type: Any) -> None:
        super().__init__(manager, value_type, _VECTOR)


@extending.lower_cast(types.Number, _Lanes)
def _broadcast(context: Any, builder: Any, source: Any, _: Any, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    vector = _VECTOR(None)
    for lane in range(LANES):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _define_binary(operation: Any, instruction: str) -> None:
    @extending.type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: _Lanes() if _Lanes() in (a, b) else None

    @extending.lower_builtin(operation, _Lanes, _Lanes)
    @extending.lower_builtin(operation, _Lanes, types.Number)
    @extending.lower_builtin(operation, types.Number, _Lanes)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        a, b = (context.cast(builder, value, value_type, _Lanes()) for value, value_type in pairs)
        return getattr(builder, instruction)(a, b)


def _define_unary(function: Any) -> None:
    @extending.type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a: a if a == _Lanes() else None

    @extending.lower_builtin(function, _Lanes)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.{function.__name__}.v{LANES}f64"
        fn_type = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, fn_type, name), values)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_binary(getattr(operator, _name), _instruction)
    _define_binary(getattr(operator, f"i{_name}"), _instruction)
_define_unary(math.sqrt)
_define_unary(math.log)


@extending.intrinsic
def together(typing_context: Any, array: Any) -> Any:
    """A view of a contiguous float64 array `[..., LANES]` as an array `[...]` of vectors."""
    if array.dtype != types.float64 or array.layout != "C":
        return None
    view_type = types.Array(_Lanes(), array.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(view_type)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, _VECTOR.as_pointer()),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * LANES,
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, view_type, view._getvalue())

    return view_type(array), lower

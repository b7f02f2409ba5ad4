"""The LLVM instructions for `lanes`. LLVM splits a vector up to suit the processor."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

Function = TypeVar("Function", bound=Callable[..., Any])

LANES = 8
_DOUBLE, _INTEGER, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_MANTISSA_BITS, _BIAS = 52, 1023


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES, _VECTOR = _LanesType("Lanes"), ir.VectorType(_DOUBLE, LANES)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


class Code(NamedTuple):
    signature: Callable[..., Any]
    """From the types of the arguments. None if the call is not for this code."""
    emit: Callable[[Any, Any, Any, Any], Any]


def compiled_as(code: Code, *kinds: Any) -> Callable[[Function], Function]:
    """Kernels that call the function get that code in its place."""

    def register(function: Function) -> Function:
        members = {"key": function, "generic": lambda _, given, named: code.signature(*given)}
        infer_global(function, types.Function(infer(type("Lanes", (AbstractTemplate,), members))))
        lower_builtin(function, *(kinds or [types.VarArg(types.Any)]))(code.emit)
        return function

    return register


def _picked(builder: Any, a: Any, b: Any, places: list[int]) -> Any:
    """From the lanes of both, numbered in a row."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(places))(places))


@lower_cast(types.Number, _LanesType)  # type: ignore[untyped-decorator]
def _repeated(context: Any, builder: Any, kind: Any, _: Any, number: Any) -> Any:
    number = context.cast(builder, number, kind, types.float64)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, _INDEX(0))
    return _picked(builder, first, first, [0] * LANES)


def _like(model: Any, element: Any) -> Any:
    return ir.VectorType(element, LANES) if model.type == _VECTOR else element


def _constant(model: Any, element: Any, number: float) -> Any:
    return _like(model, element)([number] * LANES if model.type == _VECTOR else number)


def _elementwise(emit: Callable[..., Any], numbers_too: bool = True) -> Code:
    def signature(*kinds: Any) -> Any:
        kind = _LANES if _LANES in kinds else types.float64
        ours = all(isinstance(each, _LanesType | types.Number) for each in kinds)
        return kind(*[kind] * len(kinds)) if ours and (numbers_too or kind == _LANES) else None

    return Code(signature, lambda _, builder, __, arguments: emit(builder, *arguments))


def _call(builder: Any, name: str, x: Any) -> Any:
    name = f"llvm.{name}.{f'v{LANES}' * (x.type == _VECTOR)}f64"
    function = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, function, name), [x])


def _choice(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b, *either: builder.select(
        builder.fcmp_ordered(comparison, a, b), *either
    )


def _two_to(builder: Any, whole: Any) -> Any:
    biased = builder.add(
        builder.fptosi(whole, _like(whole, _INDEX)), _constant(whole, _INDEX, _BIAS)
    )
    bits = builder.zext(biased, _like(whole, _INTEGER))
    return builder.bitcast(
        builder.shl(bits, _constant(whole, _INTEGER, _MANTISSA_BITS)), whole.type
    )


def _mantissa(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _like(x, _INTEGER))
    bits = builder.and_(bits, _constant(x, _INTEGER, 2**_MANTISSA_BITS - 1))
    bits = builder.or_(bits, _constant(x, _INTEGER, _BIAS << _MANTISSA_BITS))
    return builder.bitcast(bits, x.type)


def _exponent(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, _like(x, _INTEGER))
    biased = builder.lshr(bits, _constant(x, _INTEGER, _MANTISSA_BITS))
    whole = builder.sub(builder.trunc(biased, _like(x, _INDEX)), _constant(x, _INDEX, _BIAS))
    return builder.sitofp(whole, x.type)


def _place(context: Any, builder: Any, kind: Any, row: Any, first: Any, vector: Any) -> Any:
    """A pointer to a vector in a row."""
    array = context.make_array(kind)(context, builder, row)
    if context.enable_boundscheck:
        for index in (first, builder.add(first, first.type(vector.count - 1))):
            cgutils.do_boundscheck(context, builder, index, builder.extract_value(array.shape, 0))
    return builder.bitcast(builder.gep(array.data, [first]), vector.as_pointer())


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row, first = arguments
    return builder.load(_place(context, builder, signature.args[0], row, first, _VECTOR), align=8)


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    row, first, vector = arguments
    place = _place(context, builder, signature.args[0], row, first, vector.type)
    builder.store(vector, place, align=8)


def _totals(builder: Any, *vectors: Any) -> Any:
    """Neighbouring lanes are added, of two vectors at a time, until each vector has one left."""
    left = list(vectors)
    while len(left) > 1 or left[0].type.count > len(vectors):
        lanes = min(len(left), 2) * left[0].type.count
        even, odd = [*range(0, lanes, 2)], [*range(1, lanes, 2)]
        left = [
            builder.fadd(_picked(builder, a, b, even), _picked(builder, a, b, odd))
            for a, b in zip(left[::2], left[1::2] or left, strict=True)
        ]
    return left[0]


def _store_totals(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    _store(context, builder, signature, [*arguments[:2], _totals(builder, *arguments[2:])])


def _of_a_row(result: Any) -> Callable[..., Any]:
    def signature(row: Any, _: Any, *lanes: Any) -> Any:
        ours = (row.dtype, row.ndim, row.layout) == (types.float64, 1, "C")
        return result(row, types.intp, *[_LANES] * len(lanes)) if ours else None

    return signature


def _of_lanes(result: Any, emit: Callable[..., Any]) -> Code:
    return Code(lambda _: result(_LANES), _elementwise(emit).emit)


load, store = Code(_of_a_row(_LANES), _load), Code(_of_a_row(types.void), _store)
store_totals = Code(_of_a_row(types.void), _store_totals)
total = _of_lanes(types.float64, lambda b, x: b.extract_element(_totals(b, x), _INDEX(0)))
counting = _of_lanes(_LANES, lambda b, x: b.fadd(x, _VECTOR([*map(float, range(LANES))])))
all_of = _of_lanes(_LANES, lambda _, x: x)
if_below, if_equal = _elementwise(_choice("<")), _elementwise(_choice("=="))
minimum = _elementwise(lambda builder, a, b: _choice("<")(builder, b, a, b, a))
maximum = _elementwise(lambda builder, a, b: _choice(">")(builder, b, a, b, a))
rint = _elementwise(lambda builder, x: _call(builder, "rint", x))
two_to, mantissa, exponent = map(_elementwise, (_two_to, _mantissa, _exponent))

for _name, _emit in {
    "add": ir.IRBuilder.fadd,
    "sub": ir.IRBuilder.fsub,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        compiled_as(_elementwise(_emit, numbers_too=False), _LanesType, _LanesType)(_function)
compiled_as(_elementwise(lambda builder, x: _call(builder, "fabs", x), False), _LanesType)(abs)

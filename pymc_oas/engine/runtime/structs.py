"""Mutable records that Python and compiled code share by address.

A `Struct` reaches compiled code as one pointer, so calls are cheap and nothing is reference
counted. A field annotated with `Callable` holds the address of a compiled function, and is called
like a method. That is how the moves use a prior or a kernel without being compiled again for each.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import (
    Annotated,
    Any,
    ClassVar,
    NamedTuple,
    NoReturn,
    Self,
    TypeAlias,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typeconv import Conversion
from numba.core.typing import Context, Signature
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.np.arrayobj import populate_array
from numpy.typing import NDArray

# An array is annotated with its number of dimensions, and is contiguous.
Floats = Annotated[NDArray[np.float64], 1]
Matrix = Annotated[NDArray[np.float64], 2]
Ints = Annotated[NDArray[np.int64], 1]
Labels = Annotated[NDArray[np.int32], 1]
Bits = Annotated[Any, types.uint64]

# The Numba type of a field. That of a `Callable` field is a signature.
FieldType: TypeAlias = types.Type | Signature

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
# How a `memoryview` reads the word that holds each kind of scalar.
_FORMATS = {types.int64: "q", types.float64: "d", types.uint64: "Q", types.boolean: "q"}
_WORD = ir.IntType(64)


def _item_of(array: object) -> type:
    """Return the item type of an `NDArray[item]` annotation."""
    if get_origin(array) is NDArray:
        return get_args(array)[0]
    # Before NumPy 2.5, that annotation is `ndarray[shape, dtype[item]]`.
    _, dtype = get_args(array)
    return get_args(dtype)[0]


def numba_type(hint: Any) -> FieldType:
    """Translate an annotation to a Numba type, or to a signature if it is a `Callable`."""
    origin = get_origin(hint)
    args = get_args(hint)
    if origin is Annotated:
        # The note is an array's number of dimensions, or else the Numba type itself.
        annotated, note = args[:2]
        if isinstance(note, int):
            return types.Array(from_dtype(np.dtype(_item_of(annotated))), note, "C")
        return note
    if origin is tuple:
        return types.Tuple([numba_type(arg) for arg in args])
    if origin is Callable:
        parameters, result = args
        return numba_type(result)(*map(numba_type, parameters))
    if hint is None:
        return types.none
    return _SCALARS[hint] if hint in _SCALARS else StructType(hint)


class _Layout(NamedTuple):
    """Where the fields of a `Struct` lie in its block of 64-bit words."""

    fields: dict[str, tuple[int, FieldType]]  # each one's offset in words, and its type
    size: int  # in words


@functools.cache
def _layout(cls: type) -> _Layout:
    """Return the layout of a `Struct` class. The fields of its bases come first."""
    fields = {}
    size = 0
    for name, hint in get_type_hints(cls, include_extras=True).items():
        if not name.startswith("_"):
            kind = numba_type(hint)
            fields[name] = (size, kind)
            size += 1
            if isinstance(kind, types.Array):
                size += kind.ndim  # its shape follows its address
    return _Layout(fields, size)


@functools.cache
def _scalar_fields(cls: type) -> dict[str, tuple[int, str]]:
    """Return each scalar field's offset and format. Looking a Numba type up each time is slow."""
    fields = _layout(cls).fields.items()
    return {name: (offset, _FORMATS[kind]) for name, (offset, kind) in fields if kind in _FORMATS}


@functools.cache
def _type_of(cls: type) -> "StructType":
    """Return the Numba type of a `Struct` class, which is made only once."""
    return StructType(cls)


class Struct:
    """Base of the shared records. Annotated public attributes are the fields; all start at 0."""

    # The fields that a chain needs in order to resume, as opposed to scratch and settings.
    _carried: ClassVar[tuple[str, ...]] = ()
    # The arrays that two threads cannot share.
    _scratch: ClassVar[tuple[str, ...]] = ()

    _words: NDArray[np.int64]  # the memory that compiled code sees
    _address: int  # of those words
    _numba_type_: "StructType"
    _scalars: dict[str, tuple[int, str]] = {}  # offsets and formats; empty until `__init__`
    _views: dict[str, Any]  # of the words, by format

    def __init__(self, **fields: Any) -> None:
        cls: type = type(self)
        words = np.zeros(_layout(cls).size, np.int64)
        raw = words.data.cast("B")
        self.__dict__.update(
            _numba_type_=_type_of(cls),
            _scalars=_scalar_fields(cls),
            _words=words,
            _address=words.ctypes.data,
            _views={code: raw.cast(code) for code in ("q", "d", "Q")},
        )
        self.set(**fields)

    def set(self, **fields: Any) -> None:
        """Assign several fields."""
        for name, value in fields.items():
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        # Only scalars get here: compiled code may have changed them, so they live in the words.
        field = self._scalars.get(name)
        if field is None:
            raise AttributeError(name)
        offset, code = field
        return self._views[code][offset]

    def __setattr__(self, name: str, value: Any) -> None:
        field = self._scalars.get(name)
        if field is not None:
            offset, code = field
            self._views[code][offset] = float(value) if code == "d" else int(value)
            return
        if not name.startswith("_"):
            offset, kind = _layout(self._numba_type_.cls).fields[name]
            words = self._encode(name, kind, value)
            self._words[offset : offset + len(words)] = words
        self.__dict__[name] = value  # also keeps the memory behind the address alive

    def _encode(self, name: str, kind: FieldType, value: Any) -> list[int]:
        """Return the words that stand for an array, a struct or a function. Refuse a wrong type."""
        if isinstance(kind, types.Array):
            fits = value.dtype == kind.dtype.name and value.ndim == kind.ndim
            if fits and value.flags.c_contiguous:
                return [value.ctypes.data, *value.shape]
        elif isinstance(kind, StructType):
            if isinstance(value, Struct) and isinstance(value, kind.cls):
                return [value._address]
        else:
            # A compiled function, whose first argument is the struct that holds it.
            owner, *args = value.signature.args
            fits = (tuple(args), value.signature.return_type) == (kind.args, kind.return_type)
            if fits and isinstance(self, owner.cls):
                return [value.address]
        raise TypeError(f"{type(self).__name__}.{name} must be {kind}")

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Struct holds addresses, and cannot be copied or pickled.")

    def for_another_thread(self) -> Self:
        """Return a copy that shares all arrays but the scratch."""
        other = object.__new__(type(self))
        Struct.__init__(other)
        # The copy takes all attributes but those that `__init__` has just given it.
        other.__dict__.update(self.__dict__ | other.__dict__)
        other._words[:] = self._words
        for name in self._scratch:
            value = getattr(self, name)
            if isinstance(value, Struct):
                setattr(other, name, value.for_another_thread())
            else:
                setattr(other, name, np.empty_like(value))
        return other

    def snapshot(self) -> dict[str, Any]:
        """Return copies of the carried fields, by name."""
        saved = {}
        for name in self._carried:
            value = getattr(self, name)
            if isinstance(value, Struct):
                value = value.snapshot()
            elif isinstance(value, np.ndarray):
                value = value[: self._in_use()].copy()
            saved[name] = value
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        """Put back the fields that `snapshot` saved."""
        for name, value in saved.items():
            if isinstance(value, dict):
                getattr(self, name).restore(value)
            elif isinstance(value, np.ndarray):
                getattr(self, name)[: len(value)] = value
            else:
                setattr(self, name, value)

    def _in_use(self) -> int | None:
        """Return how many leading entries of the carried arrays matter, or None if all do."""
        return None


def addresses_of(structs: Iterable[Struct]) -> Ints:
    """Return the address of each struct. The caller must keep the structs alive."""
    return np.array([struct._address for struct in structs], np.int64)


class StructType(types.Type):
    """The Numba type of a pointer to a `Struct`."""

    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")

    def can_convert_to(self, typingctx: Context, other: types.Type) -> Conversion | None:
        """Tell Numba that a struct may stand for any of its base classes."""
        is_base = isinstance(other, StructType) and issubclass(self.cls, other.cls)
        return Conversion.safe if is_base else None


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, dmm: DataModelManager, fe_type: StructType) -> None:
        super().__init__(dmm, fe_type, _WORD.as_pointer())


@unbox(StructType)
def _unbox(typ: StructType, obj: Value, c: Any) -> NativeValue:
    """Emit the code that turns a Python `Struct` into a pointer to its words."""
    address = c.pyapi.object_getattr_string(obj, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@lower_cast(StructType, StructType)
def _upcast(
    context: BaseContext, builder: IRBuilder, source: StructType, target: StructType, value: Value
) -> Value:
    """Return the same pointer, since a base's fields come first."""
    return value


def _field_pointer(builder: IRBuilder, struct: Value, offset: int, kind: ir.Type) -> Value:
    """Return a pointer to the word at an offset, which holds a value of this LLVM type."""
    return builder.bitcast(builder.gep(struct, [_WORD(offset)]), kind.as_pointer())


def _load_fixed(builder: IRBuilder, struct: Value, offset: int, kind: ir.Type) -> Value:
    """Emit the load of an address or a shape.

    Only Python assigns such a field, between calls, so LLVM may read it once for a loop.
    """
    value = builder.load(_field_pointer(builder, struct, offset, kind))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def emit_call(
    context: BaseContext, builder: IRBuilder, address: Value, sig: Signature, args: Sequence[Value]
) -> Value:
    """Emit a call to the compiled function at an address, passing its exceptions on."""
    function = context.call_conv.get_function_type(sig.return_type, sig.args)
    pointer = builder.inttoptr(address, function.as_pointer())
    status, result = context.call_conv.call_function(
        builder, pointer, sig.return_type, sig.args, args
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


@functools.cache
def _method_type(owner: StructType, name: str) -> types.BoundFunction:
    """Return the Numba type of a `Callable` field, and tell Numba how to call it."""
    offset, declared = _layout(owner.cls).fields[name]

    class Method(AbstractTemplate):
        key = (owner.name, name)

        def generic(self, args: Sequence[types.Type], kws: object) -> Signature | None:
            pairs = zip(args, declared.args, strict=True)
            fits = all(self.context.can_convert(given, wanted) for given, wanted in pairs)
            return declared.replace(recvr=owner) if fits else None

    @lower_builtin(Method.key, types.VarArg(types.Any))
    def call(
        context: BaseContext, builder: IRBuilder, sig: Signature, args: Sequence[Value]
    ) -> Value:
        address = _load_fixed(builder, args[0], offset, _WORD)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            context.call_conv.return_user_exc(builder, NotImplementedError, (name,))
        with_owner = declared.return_type(owner, *declared.args)
        return emit_call(context, builder, address, with_owner, args)

    return types.BoundFunction(Method, owner)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, owner: StructType, name: str) -> types.Type | None:
        """Return the Numba type of a field, or None if there is no such field."""
        fields = _layout(owner.cls).fields
        if name not in fields:
            return None
        _, kind = fields[name]
        return kind if isinstance(kind, types.Type) else _method_type(owner, name)


def _load_array(
    context: BaseContext, builder: IRBuilder, struct: Value, offset: int, kind: types.Array
) -> Value:
    """Emit the code that makes an array from the address and the shape in a field."""
    item = context.get_data_type(kind.dtype)
    itemsize = _WORD(context.get_abi_sizeof(item))
    shape = [_load_fixed(builder, struct, offset + 1 + axis, _WORD) for axis in range(kind.ndim)]
    # These strides are right for a vector or a matrix, and no field has more dimensions.
    strides = [builder.mul(length, itemsize) for length in shape[1:]] + [itemsize]
    data = _load_fixed(builder, struct, offset, item.as_pointer())
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


@lower_getattr_generic(StructType)
def _load(
    context: BaseContext, builder: IRBuilder, owner: StructType, struct: Value, name: str
) -> Value:
    """Emit the code that reads a field."""
    offset, kind = _layout(owner.cls).fields[name]
    if isinstance(kind, StructType):
        return _load_fixed(builder, struct, offset, _WORD.as_pointer())
    if isinstance(kind, types.Array):
        return _load_array(context, builder, struct, offset, kind)
    pointer = _field_pointer(builder, struct, offset, context.get_data_type(kind))
    return context.unpack_value(builder, kind, pointer)


@lower_setattr_generic(StructType)
def _store(
    context: BaseContext, builder: IRBuilder, sig: Signature, args: Sequence[Value], name: str
) -> None:
    """Emit the code that assigns a scalar field."""
    owner, given_kind = sig.args
    struct, value = args
    offset, kind = _layout(owner.cls).fields[name]
    if kind not in _FORMATS:
        raise TypeError(f"Compiled code may assign only scalar fields, not {name}.")
    pointer = _field_pointer(builder, struct, offset, context.get_data_type(kind))
    context.pack_value(builder, kind, context.cast(builder, value, given_kind, kind), pointer)

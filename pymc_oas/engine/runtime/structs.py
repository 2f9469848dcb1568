"""Mutable records that Python and compiled code share by address.

A `Struct` reaches compiled code as one pointer, so calls are cheap and nothing is reference
counted. A field annotated with `Callable` holds the address of a compiled function, and is called
like a method. That is how the moves use a prior or a kernel without being compiled again for each.
"""

import collections.abc
import functools
from typing import Annotated, Any, ClassVar, Self, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.typeconv import Conversion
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

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
_FORMATS = {types.int64: "q", types.float64: "d", types.uint64: "Q", types.boolean: "q"}
_WORD = ir.IntType(64)


def _item_of(array: Any) -> Any:
    """The item type of `ndarray[shape, dtype[item]]`, which `NDArray` is before NumPy 2.5."""
    return get_args(get_args(array)[1])[0]


def numba_type(hint: Any) -> Any:
    """Translate an annotation to a Numba type, or to a signature if it is a `Callable`."""
    origin = get_origin(hint)
    args = get_args(hint)
    if origin is Annotated and isinstance(args[1], int):
        item = get_args(args[0])[0] if get_origin(args[0]) is NDArray else _item_of(args[0])
        return types.Array(from_dtype(np.dtype(item)), args[1], "C")
    if origin is Annotated:
        return args[1]
    if origin is tuple:
        return types.Tuple([numba_type(arg) for arg in args])
    if origin is collections.abc.Callable:
        return numba_type(args[1])(*map(numba_type, args[0]))
    hint = type(None) if hint is None else hint
    return _SCALARS[hint] if hint in _SCALARS else StructType(hint)


@functools.cache
def _layout(cls: type) -> tuple[dict[str, tuple[int, Any]], int]:
    """Each field's offset in words and its type, and the total size. Base fields come first."""
    fields = {}
    size = 0
    for name, hint in get_type_hints(cls, include_extras=True).items():
        if not name.startswith("_"):
            kind = numba_type(hint)
            fields[name] = (size, kind)
            size += 1 + kind.ndim if isinstance(kind, types.Array) else 1
    return fields, size


@functools.cache
def _scalar_fields(cls: type) -> dict[str, tuple[int, str]]:
    """Return each scalar field's offset and format. Looking a Numba type up each time is slow."""
    fields = _layout(cls)[0].items()
    return {name: (offset, _FORMATS[kind]) for name, (offset, kind) in fields if kind in _FORMATS}


@functools.cache
def _type_of(cls: type) -> "StructType":
    return StructType(cls)


class Struct:
    """Base of the shared records. Annotated public attributes are the fields; all start at 0."""

    # The fields that a chain needs in order to resume, as opposed to scratch and settings.
    _carried: ClassVar[tuple[str, ...]] = ()
    # The arrays that two threads cannot share.
    _scratch: ClassVar[tuple[str, ...]] = ()
    _words: NDArray[np.int64]
    _address: int
    _numba_type_: "StructType"
    _scalars: dict[str, tuple[int, str]] = {}  # until `__init__` has run
    _views: dict[str, Any]  # of the words, by format

    def __init__(self, **fields: Any) -> None:
        cls: type = type(self)
        words = np.zeros(_layout(cls)[1], np.int64)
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
        if field := self._scalars.get(name):
            offset, code = field
            self._views[code][offset] = float(value) if code == "d" else int(value)
            return
        if not name.startswith("_"):
            offset, kind = _layout(self._numba_type_.cls)[0][name]
            words = self._encode(name, kind, value)
            self._words[offset : offset + len(words)] = words
        self.__dict__[name] = value  # also keeps the memory behind the address alive

    def _encode(self, name: str, kind: Any, value: Any) -> list[int]:
        if isinstance(kind, types.Array):
            fits = value.dtype == kind.dtype.name and value.ndim == kind.ndim
            if fits and value.flags.c_contiguous:
                return [value.ctypes.data, *value.shape]
        elif isinstance(kind, StructType):
            if isinstance(value, kind.cls):
                return [value._address]
        else:
            owner, *args = value.signature.args
            fits = (tuple(args), value.signature.return_type) == (kind.args, kind.return_type)
            if fits and isinstance(self, owner.cls):
                return [value.address]
        raise TypeError(f"{type(self).__name__}.{name} must be {kind}")

    def __reduce__(self) -> Any:
        raise TypeError("A Struct holds addresses, and cannot be copied or pickled.")

    def for_another_thread(self) -> Self:
        """A copy that shares all arrays but the scratch."""
        other = object.__new__(type(self))
        Struct.__init__(other)
        other.__dict__.update(self.__dict__ | other.__dict__)
        other._words[:] = self._words
        for name in self._scratch:
            value = getattr(self, name)
            is_struct = isinstance(value, Struct)
            setattr(other, name, value.for_another_thread() if is_struct else np.empty_like(value))
        return other

    def snapshot(self) -> dict[str, Any]:
        """Copy the carried fields."""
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
        """Undo everything since `snapshot`."""
        for name, value in saved.items():
            if isinstance(value, dict):
                getattr(self, name).restore(value)
            elif isinstance(value, np.ndarray):
                getattr(self, name)[: len(value)] = value
            else:
                setattr(self, name, value)

    def _in_use(self) -> int | None:
        """How many leading entries of the carried arrays matter."""
        return None


def addresses_of(structs: collections.abc.Iterable[Struct]) -> Ints:
    """Return where each lies. The caller must keep them alive."""
    return np.array([struct._address for struct in structs], np.int64)


class StructType(types.Type):
    """The Numba type of a pointer to a `Struct`."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")

    def can_convert_to(self, typingctx: Any, other: Any) -> Any:
        is_base = isinstance(other, StructType) and issubclass(self.cls, other.cls)
        return Conversion.safe if is_base else None


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, dmm: Any, fe_type: Any) -> None:
        super().__init__(dmm, fe_type, _WORD.as_pointer())


@unbox(StructType)
def _unbox(typ: Any, obj: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(obj, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@lower_cast(StructType, StructType)
def _upcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return value


def _field_pointer(builder: Any, struct: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_WORD(offset)]), kind.as_pointer())


def _load_fixed(builder: Any, struct: Any, offset: int, kind: Any) -> Any:
    """Only Python assigns such a field, between calls, so LLVM may read it once for a loop."""
    value = builder.load(_field_pointer(builder, struct, offset, kind))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def emit_call(context: Any, builder: Any, address: Any, sig: Any, args: Any) -> Any:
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
def _method_type(owner: StructType, name: str) -> Any:
    """The type of a `Callable` field."""
    offset, declared = _layout(owner.cls)[0][name]

    class Method(AbstractTemplate):
        key = (owner.name, name)

        def generic(self, args: Any, kws: Any) -> Any:
            pairs = zip(args, declared.args, strict=True)
            fits = all(self.context.can_convert(given, wanted) for given, wanted in pairs)
            return declared.replace(recvr=owner) if fits else None

    @lower_builtin(Method.key, types.VarArg(types.Any))
    def call(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = _load_fixed(builder, args[0], offset, _WORD)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            context.call_conv.return_user_exc(builder, NotImplementedError, (name,))
        return emit_call(
            context, builder, address, declared.return_type(owner, *declared.args), args
        )

    return types.BoundFunction(Method, owner)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, owner: StructType, name: str) -> Any:
        _, kind = _layout(owner.cls)[0].get(name, (0, None))
        return kind if kind is None or isinstance(kind, types.Type) else _method_type(owner, name)


@lower_getattr_generic(StructType)
def _load(context: Any, builder: Any, owner: StructType, struct: Any, name: str) -> Any:
    offset, kind = _layout(owner.cls)[0][name]
    if isinstance(kind, StructType):
        return _load_fixed(builder, struct, offset, _WORD.as_pointer())
    if not isinstance(kind, types.Array):
        pointer = _field_pointer(builder, struct, offset, context.get_data_type(kind))
        return context.unpack_value(builder, kind, pointer)
    item = context.get_data_type(kind.dtype)
    itemsize = _WORD(context.get_abi_sizeof(item))
    shape = [_load_fixed(builder, struct, offset + 1 + axis, _WORD) for axis in range(kind.ndim)]
    strides = [builder.mul(length, itemsize) for length in shape[1:]] + [itemsize]
    data = _load_fixed(builder, struct, offset, item.as_pointer())
    array = context.make_array(kind)(context, builder)
    populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
    return array._getvalue()


@lower_setattr_generic(StructType)
def _store(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    offset, kind = _layout(sig.args[0].cls)[0][name]
    if kind not in _FORMATS:
        raise TypeError(f"Compiled code may assign only scalar fields, not {name}.")
    pointer = _field_pointer(builder, args[0], offset, context.get_data_type(kind))
    context.pack_value(builder, kind, context.cast(builder, args[1], sig.args[1], kind), pointer)

"""Named tuples that compiled code passes as one pointer.

Numba would spell out every array of a tuple, some 130 words for a block, in each call. That slows both the
solver and its compilation.
"""

from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

_C = TypeVar("_C", bound=type)


class _Reference(types.Type):  # type: ignore[misc]
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def mangling_args(self) -> tuple[str, tuple[int]]:
        return self.target.instance_class.__name__, (self._code,)


def by_reference(named_tuple: _C) -> _C:
    """Compiled code may then read its fields and pass it on, but neither build nor return one."""

    def typeof(value: Any, _: Any) -> _Reference:
        return _Reference(types.BaseTuple.from_types([*map(numba.typeof, value)], named_tuple))

    typeof_impl.register(named_tuple)(typeof)
    return named_tuple


class _Pointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target.types, strict=True)).get(name)


def _read_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    at = kind.target.fields.index(name)
    field = builder.load(cgutils.gep_inbounds(builder, pointer, 0, at))
    # No store can change a tuple, so loops need not read the field again, and can be vectorised.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    if context.enable_nrt:
        context.nrt.incref(builder, kind.target[at], field)
    return field


def _unbox(kind: _Reference, value: Any, unboxer: Any) -> Any:
    builder = unboxer.builder
    whole = unboxer.unbox(kind.target, value)
    place = cgutils.alloca_once_value(builder, whole.value)
    # The optimiser must not see where the pointer leads, or it could read a field before it is stored.
    opaque = ir.InlineAsm(ir.FunctionType(place.type, [place.type]), "", "=r,0,~{memory}", side_effect=True)

    def release() -> None:
        if whole.cleanup:
            whole.cleanup()
        if unboxer.context.enable_nrt:
            unboxer.context.nrt.decref(builder, kind.target, builder.load(place))

    return NativeValue(builder.call(opaque, [place]), whole.is_error, release)


register_model(_Reference)(_Pointer)
infer_getattr(_Fields)
lower_getattr_generic(_Reference)(_read_field)
unbox(_Reference)(_unbox)

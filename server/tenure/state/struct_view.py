"""A struct in the state: one view class for each struct class, with a property for each field."""

import operator
import types
from collections.abc import Callable
from typing import Any, Generic

import msgspec

from tenure.errors import StateError
from tenure.state.base import View, expired, node_of
from tenure.state.dict_view import detach
from tenure.state.plans import Field, StructPlan

# What a class says about its own construction and storage, and so not about a view of it.
_NOT_BORROWED = frozenset(
    {"__slots__", "__weakref__", "__dict__", "__init_subclass__", "__class_getitem__", "__setattr__", "__delattr__"}
    | {"__copy__", "__deepcopy__", "__annotations__", "__orig_bases__", "__parameters__", "__abstractmethods__"}
    | {"_abc_impl", "__classcell__", "__annotate__", "__annotate_func__", "__annotations_cache__"}
)


def _values(struct: Any) -> tuple[Any, ...]:
    return tuple(getattr(struct, name) for name in struct.__struct_fields__)


class StructView(View):
    __slots__ = ()

    def __repr__(self) -> str:
        plan = node_of(self).plan
        return f"{plan.name}({', '.join(f'{field.name}={getattr(self, field.name)!r}' for field in plan.fields)})"

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        node = node_of(self)
        values = {name: detach(getattr(self, name), node.raw[key], memo) for name, key, _, _ in node.plan.fields}
        return node.plan.build(values, node.raw, node.journal.unknown)

    def __replace__(self, **changes: Any) -> Any:
        node = node_of(self)
        values = {field.name: getattr(self, field.name) for field in node.plan.fields}
        return node.plan.build(values | changes, node.raw, node.journal.unknown)


def _comparison(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        return compare(_values(self), _values(other)) if other.__class__ is self.__class__ else NotImplemented

    return method


def _property(owner: str, field: Field, frozen: bool) -> property:
    name, key, plan, _ = field
    verbatim = plan.verbatim

    def read(view: View) -> Any:
        node = view._tenure_node
        if not node.journal.open:
            raise expired()
        try:
            cell = node.raw[key]
        except KeyError:
            raise StateError(f"The stored {owner} has no {key!r}. Conform it to its type when loading.") from None
        return cell if type(cell) in verbatim else node.read(key, cell, plan)

    def write(view: View, value: Any) -> None:
        if frozen:
            raise AttributeError(f"immutable type: {owner!r}")
        node_of(view).assign(key, value, plan)

    def delete(view: View) -> None:
        raise StateError(f"{owner}.{name} cannot be deleted, because the state keeps every field. Assign it a value.")

    return property(read, write, delete)


def view_class(plan: StructPlan) -> type[View]:
    cls = plan.cls
    config = cls.__struct_config__
    members: dict[str, Any] = {"__slots__": (), "__struct_config__": config, "__struct_fields__": cls.__struct_fields__}
    if config.eq:
        members |= {"__eq__": _comparison(operator.eq), "__hash__": None}
    if config.order:
        members |= {f"__{name}__": _comparison(getattr(operator, name)) for name in ("lt", "le", "gt", "ge")}
    for base in reversed(cls.__mro__):
        if base in msgspec.Struct.__mro__ or base is Generic:
            continue
        for name, member in vars(base).items():
            if name not in _NOT_BORROWED and not isinstance(member, types.MemberDescriptorType):
                # A class method must get the real class, to be able to construct it.
                members[name] = staticmethod(getattr(cls, name)) if isinstance(member, classmethod) else member
    members |= {field.name: _property(plan.name, field, config.frozen) for field in plan.fields}
    # This is what isinstance, match and super() fall back on.
    members["__class__"] = property(lambda view: cls)
    # For methods that call type(self)(...). Views themselves are made with object.__new__.
    members["__new__"] = lambda _, *args, **kwargs: cls(*args, **kwargs)
    return type(f"{plan.name}View", (StructView,), members)

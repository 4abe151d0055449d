"""Which model stands for which controller."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sqlalchemy import (
    Column,
    inspect,
)
from sqlalchemy.orm import MANYTOONE, ColumnProperty, InstanceState, Mapper, QueryableAttribute, RelationshipProperty

from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, quoted, suggest
from acl_middleware.orm.keys import KeyType
from acl_middleware.orm.mappers import (
    discriminator,
    key_attributes,
    mapper_of,
    only_equates_columns,
    own_attribute,
    own_column,
    unique_attributes,
)
from acl_middleware.orm.users import Rules, Users, is_signed_out, listed_rules, same_rules
from acl_middleware.policy.model import Policy


@dataclass(frozen=True)
class ParentLink:
    mapper: Mapper[Any]
    """The parent's model."""
    pairs: tuple[tuple[str, str], ...]
    """Each attribute of the child, with the parent's attribute that it refers to."""
    dies_with_parent: bool
    """Whether a foreign key lets no row outlive its parent."""


@dataclass(frozen=True, eq=False)
class Binding:
    mapper: Mapper[Any]
    controller: str
    key: KeyType
    parent: QueryableAttribute[Any] | None
    default_parent: str
    """For a row whose parent is NULL, or whose model has none."""
    bindings: Bindings
    live: bool = False
    """Whether the row itself says that the object exists, and who its parent is."""
    roles: Rules = ()
    """As they were given, without those of its base."""
    label: QueryableAttribute[Any] | None = None
    base: Binding | None = None

    @cached_property
    def key_attributes(self) -> tuple[str, ...]:
        return key_attributes(self.mapper)

    @cached_property
    def identifying(self) -> frozenset[str]:
        """The attributes that an object's name is made from."""
        kind = (
            []
            if self.mapper.polymorphic_on is None or self.mapper.concrete
            else [discriminator(self.mapper.class_).key]
        )
        return frozenset([*self.key_attributes, *kind])

    @cached_property
    def watched(self) -> frozenset[str]:
        """Those, and the attributes that name the parent."""
        return self.identifying.union(own for own, _ in (self.link.pairs if self.link else ()))

    @cached_property
    def link(self) -> ParentLink | None:
        """Worked out on first use, because the parent's model may be declared or bound after this one."""
        if self.parent is None:
            return None
        self.mapper.registry.configure(cascade=True)
        prop = self.parent.property
        if isinstance(prop, RelationshipProperty) and prop.direction is MANYTOONE:
            if not only_equates_columns(prop.primaryjoin):
                raise InvalidInputError(f"parent={self.parent} must join by its foreign key, with no other condition.")
            target: Mapper[Any] | None = prop.mapper
            pairs = list(prop.local_remote_pairs or ())
        elif isinstance(prop, ColumnProperty) and len(keys := list(prop.columns[0].foreign_keys)) == 1:
            pairs = [(part.parent, part.column) for part in keys[0].constraint.elements]  # type: ignore[union-attr]
            models = (model for bound in self.bindings for model in bound.mapper.base_mapper.self_and_descendants)
            target = next((model for model in models if model.local_table is keys[0].column.table), None)
        else:
            raise InvalidInputError(f"parent={self.parent} must be a many-to-one relationship or a foreign key column.")
        if target is None or not self.bindings.under(target):
            raise InvalidInputError(f"parent={self.parent} refers to a model that is not bound. Bind it with acl.bind.")
        names = ((self.mapper.get_property_by_column(a).key, target.get_property_by_column(b).key) for a, b in pairs)
        rules = [(key.ondelete or "").upper() for key in pairs[0][0].foreign_keys]
        return ParentLink(target, tuple(names), any(not rule.startswith("SET") for rule in rules))

    def name(self, values: Sequence[Any]) -> str:
        name = self.spell(values)
        self.bindings.policy.controller_of(name)
        return name

    def spell(self, values: Sequence[Any]) -> str:
        """Unchecked, so that a row whose key no object can have may still be deleted."""
        return f"{self.controller}:{self.key.spell(values)}"


class Bindings:
    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self._by_controller: dict[str, Binding] = {}
        self._by_mapper: dict[Mapper[Any], Binding] = {}
        self.users: Users | None = None
        self.live_prefixes: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Binding]:
        return iter(self._by_mapper.values())

    @classmethod
    def joined(cls, parts: Sequence[Bindings]) -> Bindings:
        """Those of several ACLs on one store, to find the rows of objects. The first to bind a controller counts."""
        if len(parts) == 1:
            return parts[0]
        joined = cls(parts[0].policy)
        for part in reversed(parts):
            joined._by_controller |= part._by_controller
        joined._note_live()
        return joined

    def add(
        self,
        model: object,
        controller: str,
        parent: object,
        default_parent: object,
        live: object,
        roles: object,
        label: object,
    ) -> Binding | None:
        """None if the model is already bound just so."""
        mapper = mapper_of(model, "bind")
        name = mapper.class_.__name__
        if self.policy.controller(controller).name == ANY_CONTROLLER:
            raise InvalidInputError("The * controller has no objects, so no model can be bound to it.")
        above, shown = own_attribute(mapper, parent, "parent", "folder"), own_column(mapper, label, "label", "title")
        fallback = None if default_parent is None else self.name_of(default_parent)
        base = self.of(mapper.inherits) if mapper.inherits else None
        if above is None and base and (base.live or base.parent is not None):
            above, fallback = base.parent, fallback or base.default_parent
        fallback = fallback or (SITE if above is None else ROOT)
        if not isinstance(live, bool | None):
            raise InvalidInputError(f"live must be True or False, not {quoted(live)}.")
        if base and mapper.concrete and (base.live or base.roles):
            raise InvalidInputError(f"{name} is concrete, so it cannot keep its base's live= and roles=.")
        base = None if mapper.concrete else base
        if base and live not in (None, base.live):
            raise InvalidInputError(f"{name} keeps live={base.live} from its base {base.mapper.class_.__name__}.")
        live, rules = base.live if base else bool(live), listed_rules(roles, self.policy)

        if known := self._by_mapper.get(mapper) or self._by_controller.get(controller):
            same = (known.mapper, known.controller, known.default_parent) == (mapper, controller, fallback)
            if same and known.parent is above and known.live == live and same_rules(known.roles, rules):
                return None
            raise InvalidInputError(f"{known.mapper.class_.__name__} is already bound to {known.controller!r}.")
        if below := [b for b in self if b.mapper.isa(mapper)]:
            raise InvalidInputError(
                f"Bind {mapper.class_.__name__} before its subclass {below[0].mapper.class_.__name__}."
            )
        if mapper.inherits and not mapper.concrete and mapper.polymorphic_on is None:
            raise InvalidInputError(f"{mapper.class_.__name__} needs polymorphic_on to tell its rows from its base's.")
        if not mapper.concrete and not isinstance(mapper.polymorphic_on, Column | None):
            raise InvalidInputError(f"The polymorphic_on of {mapper.class_.__name__} must be a column.")
        key_columns: list[Column[Any]] = list(mapper.primary_key)  # type: ignore[arg-type]
        shown = base.label if base and shown is None else shown
        binding = Binding(mapper, controller, KeyType.of(key_columns), above, fallback, self, live, rules, shown, base)
        self._by_mapper[mapper] = self._by_controller[controller] = binding
        self._note_live()
        return binding

    def remove(self, binding: Binding) -> None:
        del self._by_mapper[binding.mapper], self._by_controller[binding.controller]
        self._note_live()

    def _note_live(self) -> None:
        self.live_prefixes = tuple(f"{name}:" for name, binding in self._by_controller.items() if binding.live)

    def is_live(self, name: str) -> bool:
        return name.startswith(self.live_prefixes)

    def of(self, mapper: Mapper[Any]) -> Binding | None:
        """A model's binding, or that of its nearest bound base."""
        for candidate in mapper.iterate_to_root():
            if found := self._by_mapper.get(candidate):
                return found
            if candidate.concrete:  # its keys are its own, and may equal its base's
                break
        return None

    def under(self, mapper: Mapper[Any]) -> dict[Binding, list[Any] | None]:
        """The bindings that a model's rows may have, each with its discriminator values; None if it has them all."""
        kinds = [m for m in mapper.self_and_descendants if m is mapper or not m.concrete]
        if len(kinds) < len(mapper.self_and_descendants) and _loads_subclasses(mapper):
            raise InvalidInputError(
                f"{mapper.class_.__name__} also loads the rows of concrete subclasses, whose keys may equal its own. "
                "Such a model cannot be bound or filtered."
            )
        found: dict[Binding | None, list[Any]] = {}
        for kind in kinds:
            identities = found.setdefault(self.of(kind), [])
            identities += [] if kind.polymorphic_identity is None else [kind.polymorphic_identity]
        return {binding: None if len(found) == 1 else values for binding, values in found.items() if binding}

    def for_object(self, name: str) -> Binding | None:
        controller, colon, _ = name.partition(":")
        return self._by_controller.get(controller) if colon else None

    def covers(self, name: str) -> bool:
        return self.for_object(name) is not None

    def unique_column(self, controller: str, name: str) -> tuple[Binding, QueryableAttribute[Any]]:
        """For a route's `by`."""
        if (binding := self._by_controller.get(controller)) is None:
            raise PolicyError(f"by = {quoted(name)} needs a model that is bound to {controller!r}. Call acl.bind.")
        unique = unique_attributes(binding.mapper)
        if name not in unique:
            model = binding.mapper.class_.__name__
            raise PolicyError(f"by = {quoted(name)} is not a unique column of {model}.{suggest(name, unique)}")
        return binding, getattr(binding.mapper.class_, name)

    def name_of(self, obj: object) -> str:
        """An object's name, checked; for an instance of a bound model, spelled from its key."""
        if isinstance(obj, str):
            self.policy.controller_of(obj)
            return str.__str__(obj)
        binding, state = self.of_instance(obj)
        # The identity needs no query, even when a commit has expired the instance.
        values = state.identity or [state.dict.get(name) for name in binding.key_attributes]
        if any(value is None for value in values):
            raise InvalidInputError(
                f"This {type(obj).__name__} has no key yet. Flush it first, or write through acl.using(session)."
            )
        return binding.name(values)

    def party_of(self, party: object) -> object:
        """The user that a principal, an `Identity` or a user's row stands for. Anything else is returned as it is."""
        if party is None or isinstance(party, str):
            return party
        if spell := getattr(party, "__acl_party__", None):
            return spell()
        if self.users and (row := self.users.row_in(party)) is not None:
            return self.users.party(row)
        return self.user_id(party)

    def user_id(self, caller: object) -> object:
        """What `identify` returned, with a user's row replaced by its id."""
        if caller is None or type(caller) in (str, int):
            return caller
        if is_signed_out(caller):
            return None
        if self.users and (row := self.users.row_in(caller)) is not None:
            return self.users.id_of(row)
        if not self.users and hasattr(caller, "__mapper__"):
            model = caller.__class__.__name__
            raise InvalidInputError(f"To pass a {model} as a user, name the users' model: acl.bind_users({model}).")
        return caller

    def of_instance(self, obj: object) -> tuple[Binding, InstanceState[Any]]:
        state = inspect(obj, raiseerr=False) if obj is not None else None
        if not isinstance(state, InstanceState):
            hint = "None never means everything: name SITE or ROOT." if obj is None else "For example, 'article:7'."
            raise InvalidInputError(f"Expected an object's name or a bound model's instance, not {quoted(obj)}. {hint}")
        if (binding := self.of(state.mapper)) is None:
            raise InvalidInputError(f"The model {type(obj).__name__} is not bound. Bind it with acl.bind.")
        return binding, state


def _loads_subclasses(mapper: Mapper[Any]) -> bool:
    mapper.registry.configure(cascade=True)  # ConcreteBase sets it up only then
    return bool(mapper.with_polymorphic)

"""`@guard`: a route rule that a view carries itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Final, Literal, TypeVar

from acl_middleware.errors import PolicyError
from acl_middleware.names import quoted

View = TypeVar("View")

GUARD_ATTRIBUTE: Final = "_acl_guard"
"""Where a protected application, or a middleware, keeps its guard."""

_ATTRIBUTE: Final = "_acl_mark"


@dataclass(frozen=True)
class Mark:
    """What `guard` was given. It is validated when the view is bound, because only then is the policy known."""

    value: str | Mapping[str, str]

    def __call__(self, view: View) -> View:
        if own_mark(view) not in (None, self):
            raise PolicyError(f"{view_name(view)} already has another @guard. A view carries one rule.")
        try:
            setattr(view, _ATTRIBUTE, self)
        except (AttributeError, TypeError):
            raise PolicyError(
                f"@guard cannot mark {view_name(view)}. Put it on the definition, or map the route in the policy."
            ) from None
        return view


@dataclass(frozen=True)
class Stray:
    """A mark that bears on a route, but cannot be applied to it."""

    mark: Mark
    where: str
    advice: str
    overridable: bool = False
    """Whether a rule for that very route replaces it."""
    shared: bool = False
    """Whether it may be another route's view, which this one only refers to."""


def guard(
    access: Literal["public", "authenticated"] | None = None,
    /,
    *,
    action: str | None = None,
    object: str | None = None,
    resolver: str | None = None,
    within: str | None = None,
    restriction: str | None = None,
    by: str | None = None,
) -> Callable[[View], View]:
    """Give a view its route rule: `@guard("public")`, or `@guard(action="display", object="article:{id}")`.

    It only marks a function, a class-based view, one method of such a class, or a mounted application. `protect` does
    the checking.

    Args:
        access: `"public"` for anyone, or `"authenticated"` for anyone who is signed in. It takes no keywords.
        action: The action to check.
        object: The target. Placeholders use the route's own parameter names, or `{query.id}`, `{form.id}` and
            `{json.id}`.
        resolver: In place of `object`, the name of a function registered with `ACL.resolver`.
        within: An object that the target must lie under, such as `"folder:{folder}"`.
        restriction: The restriction path whose rules apply. By default `module/controller/action`.
        by: A unique column of the bound model, such as `"slug"`, that `object` gives in place of the primary key.

    Raises:
        PolicyError: The arguments do not go together, or the view has another `@guard`.
    """
    given = {"action": action, "object": object, "resolver": resolver, "within": within, "restriction": restriction}
    table = {key: value for key, value in {**given, "by": by}.items() if value is not None}
    if access is None and table:
        return Mark(table)
    if access in ("public", "authenticated") and not table:
        return Mark(access)
    raise PolicyError(
        'Write @guard("public"), @guard("authenticated") or @guard(action=..., object=...)'
        + (f", not {quoted(access)}{' with keywords' if table else ''}." if access else ".")
    )


def mark_of(view: object, view_class: type | None, method: str | None) -> Mark | None:
    """The mark that covers one method of a view. Nothing is inherited: a subclass may do more than its base."""
    while isinstance(view, partial) and not own_mark(view):
        view = view.func
    if view_class is None:
        return own_mark(view) or own_mark(type(view))
    for name in method_names(method):
        if mark := own_mark(vars(view_class).get(name)):
            return mark
    mark = own_mark(view)
    # Flask applies a base class's `decorators` to the views of its subclasses.
    inherited: Any = () if "decorators" in vars(view_class) else getattr(view_class, "decorators", ())
    if any(decorator is mark for decorator in inherited):
        mark = None
    return mark or own_mark(view_class)


def method_names(method: str | None) -> tuple[str, ...]:
    return ("head", "get") if method == "HEAD" else (method.lower(),) if method else ()


def view_name(view: object) -> str:
    return str(getattr(view, "__name__", type(view).__name__))


def own_mark(view: object) -> Mark | None:
    mark = getattr(view, "__dict__", {}).get(_ATTRIBUTE)
    if mark is None and type(view) in (staticmethod, classmethod):
        return own_mark(view.__func__)  # type: ignore[attr-defined]
    return mark if isinstance(mark, Mark) else None

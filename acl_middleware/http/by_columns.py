"""Whether the column that a route rule names with `by` can find its target."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from acl_middleware.errors import PolicyError
from acl_middleware.names import quoted
from acl_middleware.orm.bindings import Bindings
from acl_middleware.orm.keys import kind_of
from acl_middleware.policy.requests import Rule


def unfit_columns(rules: Iterable[Rule | None], bindings: Bindings, *, all_bound: bool) -> Iterator[str]:
    """`all_bound` is False where a model may still be bound later."""
    named = {(str(rule.object[0]).partition(":")[0], rule.by) for rule in rules if rule and rule.object and rule.by}
    for controller, by in sorted(named):
        if all_bound or bindings.covers(f"{controller}:"):
            try:
                _, column = bindings.unique_column(controller, by)
            except PolicyError as error:
                yield from error.problems
                continue
            if kind_of(column.type) is None:
                yield (
                    f"by = {quoted(by)} needs an integer, UUID or text column, but {column} is {column.type!r}. "
                    "Find the row with a resolver."
                )

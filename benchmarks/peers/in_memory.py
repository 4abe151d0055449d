"""The peers that hold everything in memory. Each function returns `check(user, object, permission)`."""

import json
from collections import defaultdict
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import casbin
import cedarpy
from casbin.model import FastModel
from pyramid.authorization import ACLHelper, Allow

from benchmarks.workload import PERMISSIONS, Workload

Check = Callable[[str, int, str], Any]

CASBIN_MODEL = """
[request_definition]
r = sub, obj, act
[policy_definition]
p = sub, obj, act
[role_definition]
g = _, _
[policy_effect]
e = some(where (p.eft == allow))
[matchers]
m = r.obj == p.obj && r.act == p.act && g(r.sub, p.sub)
"""


def pyramid_questions(workload: Workload) -> tuple[Callable[..., Any], list[tuple[tuple[Any, ...], bool]]]:
    """Pyramid is handed the resource itself and the expanded groups, so neither lookup is timed."""
    resources: list[SimpleNamespace] = []
    for parent in workload.parent:
        resources.append(SimpleNamespace(__parent__=None if parent is None else resources[parent], __acl__=[]))
    for who, obj, permission in workload.grants:
        resources[obj].__acl__.append((Allow, who, permission))
    cases = [((resources[o], workload.parties(user), p), answer) for (user, o, p), answer in workload.questions]
    return ACLHelper().permits, cases


def cedar(workload: Workload) -> Check:
    """Each document carries the parties that its own and its ancestors' grants name."""

    def uid(name: str) -> dict[str, str]:
        return {"type": "Party", "id": name}

    granted = defaultdict(list)
    for who, obj, permission in workload.grants:
        granted[obj, permission].append({"__entity": uid(who)})
    entities: list[dict[str, Any]] = [
        {"uid": uid(name), "attrs": {}, "parents": [uid(group) for group in workload.member_of.get(name, ())]}
        for name in workload.users + workload.groups
    ]
    for obj in range(workload.count):
        holders = {p: [who for above in workload.lineage(obj) for who in granted[above, p]] for p in PERMISSIONS}
        entities.append({"uid": {"type": "Doc", "id": str(obj)}, "attrs": holders, "parents": []})
    parsed = cedarpy.Entities.from_json_str(json.dumps(entities))
    rule = 'permit(principal, action == Action::"{0}", resource) when {{ principal in resource.{0} }};'
    policies = cedarpy.PolicySet.from_str("\n".join(map(rule.format, PERMISSIONS)))

    def check(user: str, obj: int, permission: str) -> bool:
        action, resource = {"type": "Action", "id": permission}, {"type": "Doc", "id": str(obj)}
        request = {"principal": uid(user), "action": action, "resource": resource}
        return cedarpy.is_authorized(request, policies, parsed).allowed

    return check


def pycasbin(workload: Workload) -> Check:
    """FastEnforcer finds rules by exact object and action, so it is asked once for each ancestor."""
    model = FastModel([1, 2])
    model.load_model_from_text(CASBIN_MODEL)
    enforcer = casbin.FastEnforcer(model, cache_key_order=[1, 2])
    for who, obj, permission in workload.grants:
        model.model["p"]["p"].policy.append([who, str(obj), permission])
    add_groups(enforcer, workload)
    return lambda user, obj, permission: any(enforcer.enforce(user, str(o), permission) for o in workload.lineage(obj))


def add_groups(enforcer: casbin.Enforcer, workload: Workload) -> None:
    links = [[member, group] for member, groups in workload.member_of.items() for group in groups]
    enforcer.model.model["g"]["g"].policy.extend(links)
    enforcer.build_role_links()


def path_enforcer(workload: Workload) -> casbin.Enforcer:
    """For flask-authz and fastapi-authz, which ask once, with the path and the method. The tree is a second `g`."""
    model = casbin.Enforcer.new_model(
        text=CASBIN_MODEL.replace("g = _, _", "g = _, _\ng2 = _, _").replace(
            "r.obj == p.obj && r.act == p.act", "r.act == p.act && g2(r.obj, p.obj)"
        )
    )
    enforcer = casbin.Enforcer(model)
    methods = {"read": "GET", "write": "PUT"}
    model.model["p"]["p"].policy.extend([who, f"/docs/{obj}", methods[name]] for who, obj, name in workload.grants)
    tree = [[f"/docs/{obj}", f"/docs/{parent}"] for obj, parent in enumerate(workload.parent) if parent is not None]
    model.model["g"]["g2"].policy.extend(tree)
    add_groups(enforcer, workload)
    return enforcer

"""Declarations: reading and validating a policy."""

from acl_middleware.policy.loader import PolicySource, load_policy
from acl_middleware.policy.model import Policy
from acl_middleware.policy.route_rules import parse_rule

__all__ = ["Policy", "PolicySource", "load_policy", "parse_rule"]

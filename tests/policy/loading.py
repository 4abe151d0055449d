"""Short ways to load a policy and look at what went wrong."""

import sys

import pytest

from acl_middleware.errors import PolicyError
from acl_middleware.policy import load_policy


def mistakes(source):
    with pytest.raises(PolicyError) as caught:
        load_policy(source)
    return caught.value.problems


def mistake(source):
    """The one mistake: any other would be a false alarm."""
    (only,) = mistakes(source)
    return only


def warning(source):
    (only,) = load_policy(source).warnings
    return only


def steps(function, *arguments):
    """Lines of Python run by a call: a measure of cost that does not depend on the machine's load."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        function(*arguments)
    finally:
        sys.settrace(previous)
    return count

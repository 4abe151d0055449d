"""Shares are the one thing that the application's own tables do not hold."""

from typing import Literal

from fastapi import APIRouter

from app.access import acl
from app.routers.users import NamedUser

router = APIRouter(prefix="/posts/{post_id}/shares", tags=["sharing"])


@router.put("/{user_id}/{permission}", status_code=204)
def share(post_id: int, colleague: NamedUser, permission: Literal["read", "contribute"]):
    acl.grant(colleague, permission, f"post:{post_id}")


@router.delete("/{user_id}/{permission}", status_code=204)
def unshare(post_id: int, colleague: NamedUser, permission: Literal["read", "contribute"]):
    acl.revoke(colleague, permission, f"post:{post_id}")

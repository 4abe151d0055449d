"""Where the roles of policy.toml come from."""

from pathlib import Path

from acl_middleware import ACL
from acl_starlette import current_principal
from app.database import engine
from app.models import Post, Team, User

acl = ACL(engine, policy=Path(__file__).parent.parent / "policy.toml")
acl.bind_users(User, label=User.username, roles={"superuser": User.is_superuser})
acl.bind(Team, "team", live=True, roles={"owner": Team.owner_id, "member": Team.members})
acl.bind(Post, "post", live=True, parent=Post.team, roles={"author": Post.author_id, "reader": Post.published})


def visible(model):
    return acl.filter(current_principal(), "show", model)

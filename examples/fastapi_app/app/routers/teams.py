from fastapi import APIRouter

from app.auth import CurrentUser
from app.database import SessionDep, save
from app.models import Membership, Post, PostBase, Team, TeamBase, TeamPublic
from app.routers.users import NamedUser

router = APIRouter(prefix="/teams", tags=["teams"])


@router.post("", status_code=201)
def create_team(data: TeamBase, user: CurrentUser, session: SessionDep) -> TeamPublic:
    return save(session, Team(name=data.name, owner_id=user.id))


@router.get("/{team_id}")
def read_team(team_id: int, session: SessionDep) -> TeamPublic:
    return session.get_one(Team, team_id)


@router.post("/{team_id}/posts", status_code=201)
def create_team_post(team_id: int, data: PostBase, user: CurrentUser, session: SessionDep) -> Post:
    return save(session, Post(**data.model_dump(), author_id=user.id, team_id=team_id))


@router.put("/{team_id}/members/{user_id}", status_code=204)
def add_member(team_id: int, member: NamedUser, session: SessionDep):
    session.merge(Membership(team_id=team_id, user_id=member.id))
    session.commit()


@router.delete("/{team_id}/members/{user_id}", status_code=204)
def remove_member(team_id: int, user_id: int, session: SessionDep):
    if membership := session.get(Membership, (team_id, user_id)):
        session.delete(membership)
        session.commit()

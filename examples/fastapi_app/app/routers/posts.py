from typing import Annotated

from fastapi import APIRouter, Query
from sqlmodel import select

from app.access import visible
from app.auth import CurrentUser
from app.database import SessionDep, save
from app.models import Post, PostBase

router = APIRouter(prefix="/posts", tags=["posts"])


@router.get("")
def list_posts(session: SessionDep, offset: Annotated[int, Query(ge=0)] = 0) -> list[Post]:
    return session.exec(select(Post).where(visible(Post)).order_by(Post.id).offset(offset).limit(50)).all()


@router.post("", status_code=201)
def create_post(data: PostBase, user: CurrentUser, session: SessionDep) -> Post:
    return save(session, Post(**data.model_dump(), author_id=user.id))


@router.get("/{post_id}")
def read_post(post_id: int, session: SessionDep) -> Post:
    return session.get_one(Post, post_id)


@router.put("/{post_id}")
def update_post(post_id: int, data: PostBase, session: SessionDep) -> Post:
    return save(session, session.get_one(Post, post_id).sqlmodel_update(data))


@router.delete("/{post_id}", status_code=204)
def delete_post(post_id: int, session: SessionDep):
    session.delete(session.get_one(Post, post_id))
    session.commit()

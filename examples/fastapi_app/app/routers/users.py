from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException
from fastapi.security import OAuth2PasswordRequestForm
from sqlalchemy.exc import IntegrityError
from sqlmodel import select

from app.auth import CurrentUser, create_token, passwords
from app.database import SessionDep, save
from app.models import User, UserCreate, UserPublic

router = APIRouter(tags=["users"])


@router.post("/token")
def sign_in(form: Annotated[OAuth2PasswordRequestForm, Depends()], session: SessionDep):
    user = session.exec(select(User).where(User.username == form.username)).first()
    if user is None or not passwords.verify(form.password, user.hashed_password):
        raise HTTPException(401, "Incorrect username or password", {"WWW-Authenticate": "Bearer"})
    return {"access_token": create_token(user), "token_type": "bearer"}


@router.post("/users", status_code=201)
def sign_up(data: UserCreate, session: SessionDep) -> UserPublic:
    try:
        return save(session, User(username=data.username, hashed_password=passwords.hash(data.password)))
    except IntegrityError:
        raise HTTPException(409, "That username is taken") from None


@router.get("/users")
def list_users(session: SessionDep) -> list[UserPublic]:
    return session.exec(select(User)).all()


@router.get("/users/me")
def read_me(user: CurrentUser) -> UserPublic:
    return user


def get_user(user_id: int, session: SessionDep) -> User:
    if user := session.get(User, user_id):
        return user
    raise HTTPException(404, "User not found")


NamedUser = Annotated[User, Depends(get_user)]

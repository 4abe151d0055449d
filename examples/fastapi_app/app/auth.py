import os
from datetime import UTC, datetime, timedelta
from typing import Annotated

import jwt
from fastapi import Depends, HTTPException
from fastapi.security import OAuth2PasswordBearer
from pwdlib import PasswordHash

from app.database import SessionDep
from app.models import User

SECRET_KEY = os.environ["SECRET_KEY"]

passwords = PasswordHash.recommended()
oauth2_scheme = OAuth2PasswordBearer(tokenUrl="token")


def create_token(user: User) -> str:
    return jwt.encode({"sub": str(user.id), "exp": datetime.now(UTC) + timedelta(minutes=30)}, SECRET_KEY, "HS256")


def get_current_user(session: SessionDep, token: Annotated[str, Depends(oauth2_scheme)]) -> User:
    try:
        user = session.get(User, int(jwt.decode(token, SECRET_KEY, ["HS256"])["sub"]))
    except jwt.InvalidTokenError:
        user = None
    if user is None:
        raise HTTPException(401, "Could not validate credentials", {"WWW-Authenticate": "Bearer"})
    return user


CurrentUser = Annotated[User, Depends(get_current_user)]

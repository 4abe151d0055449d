import asyncio
import os
from typing import Annotated

from fastapi import Depends
from sqlmodel import Session, create_engine

engine = create_engine(os.environ.get("DATABASE_URL", "sqlite:///blog.db"))
turns = asyncio.Semaphore(15)  # the connections in SQLAlchemy's default pool


async def take_turn():
    """Wait here, not in a thread: requests that hold a connection need FastAPI's threads to finish."""
    async with turns:
        yield


def get_session(turn: Annotated[None, Depends(take_turn)]):
    with Session(engine) as session:
        yield session


SessionDep = Annotated[Session, Depends(get_session)]


def save(session: Session, row):
    session.add(row)
    session.commit()
    session.refresh(row)
    return row

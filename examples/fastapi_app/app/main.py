from fastapi import FastAPI

from acl_starlette import protect
from app.access import acl
from app.auth import CurrentUser
from app.routers import posts, sharing, teams, users

app = FastAPI(title="Blog")
for module in (users, teams, posts, sharing):
    app.include_router(module.router)

protect(app, acl, identify=CurrentUser)

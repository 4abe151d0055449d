from sqlmodel import Field, Relationship, SQLModel


class Membership(SQLModel, table=True):
    team_id: int = Field(foreign_key="team.id", primary_key=True)
    user_id: int = Field(foreign_key="user.id", primary_key=True, index=True)


class UserBase(SQLModel):
    username: str = Field(min_length=1, max_length=50, unique=True)


class UserCreate(UserBase):
    password: str = Field(min_length=8)


class UserPublic(UserBase):
    id: int


class User(UserBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    hashed_password: str
    is_superuser: bool = False


class TeamBase(SQLModel):
    name: str = Field(max_length=100)


class TeamPublic(TeamBase):
    id: int
    members: list[UserPublic]


class Team(TeamBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    owner_id: int = Field(foreign_key="user.id", index=True)
    members: list[User] = Relationship(link_model=Membership)


class PostBase(SQLModel):
    title: str = Field(max_length=200)
    published: bool = Field(default=False, index=True)


class Post(PostBase, table=True):
    id: int | None = Field(default=None, primary_key=True)
    author_id: int = Field(foreign_key="user.id", index=True)
    team_id: int | None = Field(default=None, foreign_key="team.id", index=True)
    team: Team | None = Relationship()

"""The routes and models of a tutorial's microblog, before it has heard of the library. The views do nothing."""

import sqlalchemy as sa
from flask import Blueprint, Flask
from flask_admin import Admin
from flask_admin.contrib.sqla import ModelView
from flask_httpauth import HTTPBasicAuth, HTTPTokenAuth
from flask_login import LoginManager, UserMixin, login_required
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Mapped, mapped_column

db = SQLAlchemy()
basic_auth, token_auth = HTTPBasicAuth(), HTTPTokenAuth()
auth, main, api, reports = (Blueprint(name, __name__) for name in ("auth", "main", "api", "reports"))


class User(UserMixin, db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    username: Mapped[str] = mapped_column(index=True, unique=True)
    email: Mapped[str] = mapped_column(unique=True)
    token: Mapped[str | None] = mapped_column(index=True, unique=True)


class Post(db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    language: Mapped[str]
    user_id: Mapped[int] = mapped_column(sa.ForeignKey(User.id))


@auth.route("/login", methods=["GET", "POST"])
def login(): ...


@auth.route("/logout")
def logout(): ...


@auth.route("/reset_password/<token>", methods=["GET", "POST"])
def reset_password(token): ...


@main.route("/", methods=["GET", "POST"])
@main.route("/index", methods=["GET", "POST"])
@login_required
def index(): ...


@main.route("/explore/page/<int:page>")
@login_required
def explore(page): ...


@main.route("/user/<username>")
@login_required
def user(username): ...


@main.route("/user/<username>/popup")
@login_required
def user_popup(username): ...


@main.route("/edit_profile", methods=["GET", "POST"])
@login_required
def edit_profile(): ...


@main.route("/follow/<username>", methods=["POST"])
@login_required
def follow(username): ...


@main.route("/send_message/<recipient>", methods=["GET", "POST"])
@login_required
def send_message(recipient): ...


@main.route("/post/<int:id>")
def post(id): ...


@main.route("/posts/<language>")
def posts_in(language): ...


@main.route("/edit/<int:id>", methods=["GET", "POST"])
@login_required
def edit(id):
    db.get_or_404(Post, id)


@main.route("/post/<int:post_id>/delete", methods=["POST"])
@login_required
def delete_post(post_id): ...


@api.get("/users/<int:id>")
@token_auth.login_required
def get_user(id): ...


@api.put("/users/<int:id>")
@token_auth.login_required
def update_user(id): ...


@api.get("/users/<int:id>/followers")
@token_auth.login_required
def get_followers(id): ...


@api.get("/users")
@token_auth.login_required(optional=True)
def get_users(): ...


@api.post("/tokens")
@basic_auth.login_required
def get_token(): ...


@api.delete("/tokens")
@token_auth.login_required(role="staff")
def revoke_tokens(): ...


@reports.before_request
@login_required
def for_members(): ...


@reports.get("/daily")
def daily(): ...


@reports.get("/weekly")
def weekly(): ...


def create_app():
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite://"
    db.init_app(app)
    LoginManager(app)
    app.register_blueprint(auth, url_prefix="/auth")
    app.register_blueprint(main)
    app.register_blueprint(api, url_prefix="/api")
    app.register_blueprint(reports, url_prefix="/reports")
    Admin(app, url="/manage").add_view(ModelView(Post, db))
    return app


app = create_app()

import re

import click
from flask import Blueprint, flash, redirect, render_template, request, url_for
from flask_login import login_user, logout_user
from werkzeug.security import check_password_hash, generate_password_hash

from blog.extensions import db
from blog.forms import LoginForm, RegistrationForm
from blog.models import User

bp = Blueprint("auth", __name__, url_prefix="/auth", cli_group=None)


@bp.route("/register", methods=["GET", "POST"])
def register():
    form = RegistrationForm()
    if form.validate_on_submit():
        user = User(username=form.username.data, password_hash=generate_password_hash(form.password.data))
        db.session.add(user)
        db.session.commit()
        login_user(user)
        return redirect(url_for("posts.index"))
    return render_template("form.html", title="Register", form=form)


@bp.route("/login", methods=["GET", "POST"])
def sign_in():
    form = LoginForm()
    if form.validate_on_submit():
        user = User.named(form.username.data)
        if user and check_password_hash(user.password_hash, form.password.data):
            login_user(user)
            page = request.args.get("next", "")
            is_ours = re.fullmatch(r"(/\w+)+/?", page)
            return redirect(page if is_ours else url_for("posts.index"))
        flash("Wrong name or password.")
    return render_template("form.html", title="Sign in", form=form)


@bp.post("/logout")
def sign_out():
    logout_user()
    return redirect(url_for("posts.index"))


@bp.cli.command()
@click.argument("username")
def promote(username):
    """Make a user a superuser."""
    user = User.named(username)
    if user is None:
        raise click.BadParameter("Nobody has this name.")
    user.is_superuser = True
    db.session.commit()

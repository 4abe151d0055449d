from flask import Blueprint, redirect, render_template, url_for
from flask_login import current_user

from blog.extensions import db
from blog.forms import MemberForm, TeamForm
from blog.models import Post, Team, User
from blog.posts import page_of_posts

bp = Blueprint("teams", __name__, url_prefix="/teams")


@bp.route("/new", methods=["GET", "POST"])
def new():
    form = TeamForm()
    if form.validate_on_submit():
        team = Team(name=form.name.data, owner_id=current_user.id)
        current_user.teams.append(team)
        db.session.commit()
        return redirect(url_for(".show", id=team.id))
    return render_template("form.html", title="New team", form=form)


@bp.get("/<int:id>")
def show(id):
    team = db.get_or_404(Team, id)
    return render_template("posts.html", title=team.name, team=team, posts=page_of_posts(Post.team == team))


@bp.route("/<int:id>/members", methods=["GET", "POST"])
def members(id):
    team, form = db.get_or_404(Team, id), MemberForm()
    if form.validate_on_submit():
        user = User.named(form.username.data)
        others = [member for member in team.members if member != user]
        team.members = [*others, user] if form.change.data == "add" else others
        db.session.commit()
        return redirect(url_for(".show", id=id))
    return render_template("form.html", title=f"Members of {team.name}", form=form)

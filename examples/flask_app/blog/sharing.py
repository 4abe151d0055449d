"""The one fact that no model has: whom a post is shared with."""

from flask import Blueprint, flash, redirect, render_template, url_for

from blog.extensions import acl, db
from blog.forms import ShareForm
from blog.models import Post, User

bp = Blueprint("sharing", __name__)


@bp.route("/posts/<int:id>/share", methods=["GET", "POST"])
def share(id):
    post, form = db.get_or_404(Post, id), ShareForm()
    if form.validate_on_submit():
        user = User.named(form.username.data)
        with acl.transaction() as changes:
            for permission in ("read", "write"):
                change = changes.grant if permission in form.access.data else changes.revoke
                change(user, permission, post)
        flash(f"Shared with {user.username}: {form.access.data}.")
        return redirect(url_for("posts.show", id=id))
    return render_template("form.html", title=f"Share {post.title}", form=form)

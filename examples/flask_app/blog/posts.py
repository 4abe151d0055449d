from flask import Blueprint, redirect, render_template, request, url_for
from flask_login import current_user

from blog.extensions import acl, db
from blog.forms import PostForm
from blog.models import Post

bp = Blueprint("posts", __name__)


def page_of_posts(*conditions):
    visible = db.select(Post).where(acl.filter(current_user, "show", Post), *conditions)
    return db.paginate(visible.order_by(Post.id.desc()))


@bp.get("/")
def index():
    return render_template("posts.html", title="Posts", posts=page_of_posts())


@bp.route("/posts/new", methods=["GET", "POST"])
@bp.route("/teams/<int:team_id>/posts/new", methods=["GET", "POST"])
def new(team_id=None):
    form = PostForm()
    if form.validate_on_submit():
        post = Post(title=form.title.data, body=form.body.data, author_id=current_user.id, team_id=team_id)
        db.session.add(post)
        db.session.commit()
        return redirect(url_for(".show", id=post.id))
    return render_template("form.html", title="New draft", form=form)


@bp.get("/posts/<int:id>")
def show(id):
    post = db.get_or_404(Post, id)
    return render_template("post.html", title=post.title, post=post)


@bp.route("/posts/<int:id>/edit", methods=["GET", "POST"])
def edit(id):
    post = db.get_or_404(Post, id)
    form = PostForm(obj=post)
    if form.validate_on_submit():
        form.populate_obj(post)
        db.session.commit()
        return redirect(url_for(".show", id=id))
    return render_template("form.html", title="Edit", form=form)


@bp.post("/posts/<int:id>/publish")
def publish(id):
    db.get_or_404(Post, id).published = "withdraw" not in request.form
    db.session.commit()
    return redirect(url_for(".show", id=id))


@bp.post("/posts/<int:id>/delete")
def delete(id):
    db.session.delete(db.get_or_404(Post, id))
    db.session.commit()
    return redirect(url_for(".index"))

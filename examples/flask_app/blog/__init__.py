from flask import Flask, render_template

from acl_middleware.admin import mount_admin
from blog import auth, posts, sharing, teams
from blog.extensions import acl, csrf, db, login, migrate


def create_app(**config):
    app = Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = "sqlite:///blog.db"
    app.config.from_prefixed_env()
    app.config.update(config)

    for extension in (db, csrf, migrate, login, acl):
        extension.init_app(app)
    for module in (auth, posts, sharing, teams):
        app.register_blueprint(module.bp)
    mount_admin(app, acl)

    app.register_error_handler(401, lambda error: login.unauthorized())
    for status in (403, 404):
        app.register_error_handler(status, lambda error: (render_template("error.html", error=error), error.code))
    return app

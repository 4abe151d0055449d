from pathlib import Path

from flask_login import LoginManager, current_user
from flask_migrate import Migrate
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect

from acl_flask import FlaskACL
from acl_middleware import ignore_acl_tables

POLICY = Path(__file__).parents[1] / "policy.toml"

db = SQLAlchemy()
csrf = CSRFProtect()
migrate = Migrate(db=db, include_name=ignore_acl_tables)
login = LoginManager()
login.login_view = "auth.sign_in"
acl = FlaskACL(db, policy=POLICY, identify=lambda request: current_user, challenge="Cookie")

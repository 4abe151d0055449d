from flask_wtf import FlaskForm
from wtforms import PasswordField, SelectField, StringField, TextAreaField
from wtforms.validators import DataRequired, Length, ValidationError

from blog.models import User


def existing_user(form, field):
    if User.named(field.data) is None:
        raise ValidationError("Nobody has this name.")


class LoginForm(FlaskForm):
    username = StringField(validators=[DataRequired(), Length(max=64)])
    password = PasswordField(validators=[DataRequired()])


class RegistrationForm(LoginForm):
    def validate_username(self, field):
        if User.named(field.data):
            raise ValidationError("This name is taken.")


class PostForm(FlaskForm):
    title = StringField(validators=[DataRequired(), Length(max=140)])
    body = TextAreaField(validators=[DataRequired()])


class TeamForm(FlaskForm):
    name = StringField(validators=[DataRequired(), Length(max=64)])


class MemberForm(FlaskForm):
    username = StringField(validators=[DataRequired(), existing_user])
    change = SelectField(choices=["add", "remove"])


class ShareForm(FlaskForm):
    username = StringField(validators=[DataRequired(), existing_user])
    access = SelectField(choices=["read", "read and write", "none"])

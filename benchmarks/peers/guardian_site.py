"""The workload in django-guardian. Django is set up once, so one process can hold one of these."""

from time import perf_counter
from typing import Any

import django
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from sqlalchemy import make_url

from benchmarks.workload import PERMISSIONS, Workload


class Guardian:
    """Nested groups are flattened into plain memberships. The user and the ancestors are handed to it."""

    def __init__(self, url: str, workload: Workload) -> None:
        _set_up(url)
        from django.contrib.auth.models import User
        from guardian.core import ObjectPermissionChecker
        from guardian.shortcuts import get_objects_for_user

        from benchmarks.peers import guardian_models

        self._models, self._checker, self._granted = guardian_models, ObjectPermissionChecker, get_objects_for_user
        self._workload = workload
        self.load_seconds = self._load()
        self._users = {user.username: user for user in User.objects.all()}

    def fill_lineage(self) -> None:
        """The table of ancestors, which only pages need."""
        workload, model = self._workload, self._models.Lineage
        if not model.objects.exists():
            pairs = [(above, obj) for obj in range(workload.count) for above in workload.lineage(obj)]
            with transaction.atomic(), connection.cursor() as cursor:
                cursor.executemany(f"INSERT INTO {model._meta.db_table} (ancestor, doc) VALUES (%s, %s)", pairs)

    def questions(self) -> list[tuple[tuple[Any, ...], bool]]:
        docs = self._models.Doc.objects.in_bulk()
        return [
            ((self._users[user], [docs[above] for above in self._workload.lineage(obj)], permission), answer)
            for (user, obj, permission), answer in self._workload.questions
        ]

    def check(self, user: Any, lineage: list[Any], permission: str) -> bool:
        checker = self._checker(user)
        checker.prefetch_perms(lineage)
        return any(checker.has_perm(permission, doc) for doc in lineage)

    def page(self, user: str) -> list[int]:
        # The model, not a queryset of it, which would make this over ten times slower.
        granted = self._granted(self._users[user], "read", self._models.Doc, accept_global_perms=False)
        below = self._models.Lineage.objects.filter(ancestor__in=granted.values("pk")).values("doc")
        return [doc.pk for doc in self._models.Doc.objects.filter(pk__in=below).order_by("pk")[:50]]

    def _load(self) -> float:
        from django.contrib.auth.models import Group, Permission, User

        workload, models = self._workload, self._models
        ids = {name: key for names in (workload.users, workload.groups) for key, name in enumerate(names, 1)}
        permission = {name: Permission.objects.get(codename=name).pk for name in PERMISSIONS}
        memberships = [(user, group) for user in workload.users for group in workload.parties(user) - {user}]
        membership = User.groups.through
        start = perf_counter()
        with transaction.atomic():
            models.Doc.objects.bulk_create(
                models.Doc(id=key, title=f"Document {key}", parent_id=parent)
                for key, parent in enumerate(workload.parent)
            )
            User.objects.bulk_create(User(id=ids[name], username=name) for name in workload.users)
            Group.objects.bulk_create(Group(id=ids[name], name=name) for name in workload.groups)
            membership.objects.bulk_create(membership(user_id=ids[u], group_id=ids[g]) for u, g in memberships)
            for model, holder in ((models.DocUserPermission, "user_id"), (models.DocGroupPermission, "group_id")):
                model.objects.bulk_create(
                    model(content_object_id=obj, permission_id=permission[name], **{holder: ids[who]})
                    for who, obj, name in workload.grants
                    if who[0] == holder[0]
                )
        return perf_counter() - start


def _set_up(url: str) -> None:
    parts = make_url(url)
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": parts.database}
    if parts.get_backend_name() == "postgresql":
        login = {"USER": parts.username, "PASSWORD": parts.password, "HOST": parts.host, "PORT": parts.port}
        database |= {"ENGINE": "django.db.backends.postgresql", **{key: value or "" for key, value in login.items()}}
    settings.configure(
        DATABASES={"default": database},
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "guardian", "benchmarks.peers"],
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
        ANONYMOUS_USER_NAME=None,
    )
    django.setup()
    from django.contrib.auth.management import create_permissions

    from benchmarks.peers import guardian_models

    call_command("migrate", verbosity=0)
    config = apps.get_app_config("peers")
    config.models_module = guardian_models
    with connection.schema_editor() as editor:
        for model in config.get_models():
            editor.create_model(model)
    create_permissions(config, verbosity=0)

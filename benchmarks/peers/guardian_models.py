"""Direct foreign keys, which django-guardian recommends for speed. Importable only once Django is set up."""

from django.db import models
from guardian.models import GroupObjectPermissionBase, UserObjectPermissionBase


class Doc(models.Model):
    id = models.IntegerField(primary_key=True)
    title = models.CharField(max_length=40)
    parent_id = models.IntegerField(null=True)

    class Meta:
        permissions = (("read", "read"), ("write", "write"))


class Lineage(models.Model):
    """django-guardian has no inheritance, so its list query is lent a closure table."""

    ancestor = models.IntegerField()
    doc = models.IntegerField()

    class Meta:
        indexes = (models.Index(fields=["ancestor", "doc"], name="lineage_by_ancestor"),)


class DocUserPermission(UserObjectPermissionBase):
    content_object = models.ForeignKey(Doc, on_delete=models.CASCADE)


class DocGroupPermission(GroupObjectPermissionBase):
    content_object = models.ForeignKey(Doc, on_delete=models.CASCADE)

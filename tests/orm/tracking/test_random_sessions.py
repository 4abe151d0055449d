"""Whatever a session does, each commit leaves one object for each row, in its place, with that row's grants alone."""

import os
import random
from itertools import count

import pytest
from sqlalchemy import delete, select

from acl_middleware import ROOT
from acl_middleware.store.tables import grants, objects
from tests.orm.app import ANN
from tests.orm.models import Article, Folder, Note

SEEDS = range(int(os.environ.get("ACL_TEST_SESSION_SEEDS", 2)))
KEYS = range(1, 6)  # few, so that they are reused


class Walk:
    """Each new folder and article is granted to a user named after its title, which no other row ever has."""

    def __init__(self, app, session, seed):
        self.app, self.session, self.random, self.serial = app, session, random.Random(seed), count()

    def rows(self, model):
        # Read without a flush where it can be, so that several steps share one.
        with self.session.no_autoflush:
            found = self.session.scalars(select(model).order_by(model.id)).all()
        return [row for row in found if row not in self.session.deleted]

    def some(self, model):
        return self.random.choice([None, *self.rows(model)])

    def parent_for(self, model, key):
        folders = [folder.id for folder in self.rows(Folder) if model is not Folder or folder.id < key]
        return self.random.choice([None, *folders])

    def insert(self, model):
        taken = {row.id for row in (*self.rows(model), *self.session.new) if type(row) is model}
        if free := [key for key in KEYS if key not in taken]:
            row = model(id=self.random.choice(free))
            self.set_parent(row)
            if model is not Note:
                row.title = str(next(self.serial))
                self.app.acl.using(self.session).grant(f"user:{row.title}", "read", row)
            self.session.add(row)

    def set_parent(self, row):
        setattr(row, "parent_id" if type(row) is Folder else "folder_id", self.parent_for(type(row), row.id))

    def move(self, model):
        if row := self.some(model):
            self.set_parent(row)

    def delete(self, model):
        if model is Folder:
            return self.delete_folder()
        if row := self.some(model):
            self.session.delete(row)

    def delete_folder(self):
        self.refresh()
        if folder := self.some(Folder):
            self.session.delete(folder)
            self.refresh()

    def bulk_delete(self, model):
        self.session.flush()
        self.session.execute(delete(Note if model is Folder else model).filter_by(id=self.random.choice(KEYS)))

    def refresh(self):
        self.session.flush()
        self.session.expire_all()

    def query(self, model):
        self.session.execute(select(model.id).where(self.app.acl.filter(ANN, "display", model)))

    def savepoint(self, model):
        savepoint = self.session.begin_nested()
        self.steps(4)
        self.random.choice([savepoint.commit, savepoint.rollback])()

    def steps(self, number):
        steps = [self.insert] * 5 + [self.move, self.delete] * 3
        steps += [self.bulk_delete, self.query, self.savepoint, lambda model: self.session.flush()]
        for _ in range(number):
            self.random.choice(steps)(self.random.choice([Folder, Article, Note]))


@pytest.mark.filterwarnings("ignore:Identity map already had an identity")
@pytest.mark.parametrize("seed", SEEDS)
def test_objects_follow_rows(app, seed):
    with app.Session() as session:
        walk = Walk(app, session, seed)
        for _ in range(8):
            walk.steps(12)
            walk.random.choice([session.commit, session.commit, session.commit, session.rollback])()
            places, owners = {}, set()
            for model in (Folder, Article, Note):
                for row in app.scalars(select(model)):
                    name, parent = (
                        f"{model.__name__.lower()}:{row.id}",
                        row.parent_id if model is Folder else row.folder_id,
                    )
                    places[name] = f"folder:{parent}" if parent else ROOT
                    owners |= set() if model is Note else {f"{name} user:{row.title}"}
            assert app.tree() == places
            with app.engine.connect() as connection:
                stored = connection.execute(select(objects.c.name, grants.c.party).join(grants))
                assert {" ".join(pair) for pair in stored} == owners
